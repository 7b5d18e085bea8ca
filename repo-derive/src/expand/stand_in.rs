//! What is generated for a type with mistakes, so that the code which uses it reports none of its
//! own. It never runs, since the mistakes fail the build.

use proc_macro2::TokenStream;
use syn::Generics;

use crate::parse::Struct;

pub(super) fn expand(parsed: &Struct, generics: &Generics) -> TokenStream {
    let name = &parsed.name;
    let mut generics = generics.clone();
    let thread_safe = syn::parse_quote!(Self: ::std::marker::Send + ::std::marker::Sync + 'static);
    generics.make_where_clause().predicates.push(thread_safe);
    let (parameters, arguments, bounds) = generics.split_for_impl();

    let mut with_key = generics.clone();
    with_key.params.push(syn::parse_quote!(__Key));
    let (with_key, ..) = with_key.split_for_impl();

    let members = (!parsed.fields.is_empty() && !parsed.options.is_embedded).then(|| {
        super::members(parsed, |_| code!(|_| ::std::unreachable!(), |_| ::std::unreachable!()))
    });
    code! {
        impl #parameters __derived::Fields for #name #arguments #bounds {
            fn describe(_: &str, _: &mut ::nearcopy::typed::Model) {}

            fn store(&self, _: &mut ::std::vec::Vec<::nearcopy::Value>) -> ::nearcopy::Result<()> {
                ::std::unreachable!()
            }

            fn load(_: &mut __derived::Values<'_>) -> ::nearcopy::Result<Self> {
                ::std::unreachable!()
            }
        }

        impl #parameters __derived::Embedded for #name #arguments #bounds {
            fn members() -> &'static ::nearcopy::typed::Model {
                ::std::unreachable!()
            }
        }

        impl #parameters ::nearcopy::typed::Storable for #name #arguments #bounds {
            fn model() -> &'static ::nearcopy::typed::Model {
                ::std::unreachable!()
            }
        }

        impl #with_key ::nearcopy::typed::Keyed<__Key> for #name #arguments #bounds {
            fn stored_key(_: __Key) -> ::nearcopy::Result<::nearcopy::Key> {
                ::std::unreachable!()
            }
        }

        #members
    }
}
