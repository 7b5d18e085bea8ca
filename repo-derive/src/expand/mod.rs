//! The code that is generated.

/// As `quote!`, with local names that neither meet the user's nor depend on which `macro_rules!` a
/// token came from. What is made `at` a user's token has its type errors point there.
macro_rules! code {
    (at $place:expr => $($token:tt)*) => {{
        let place = syn::spanned::Spanned::span(&$place);
        quote::quote_spanned!(proc_macro2::Span::mixed_site().located_at(place)=> $($token)*)
    }};
    ($($token:tt)*) => {
        quote::quote_spanned!(proc_macro2::Span::mixed_site()=> $($token)*)
    };
}

mod field;
mod join;
mod key;
mod stand_in;

use proc_macro2::TokenStream;
use syn::DeriveInput;
use syn::ext::IdentExt;

use crate::parse::{Index, Options, Part, Struct};

pub(crate) fn expand(input: &DeriveInput) -> TokenStream {
    let parsed = Struct::parse(input);
    let items = match parsed.mistakes.as_slice() {
        [] => vec![fields(&parsed), storable(&parsed), key::keyed(&parsed).unwrap_or_default()],
        mistakes => {
            let errors = mistakes.iter().map(syn::Error::to_compile_error).collect();
            vec![errors, stand_in::expand(&parsed, &input.generics)]
        }
    };
    code! {
        const _: () = {
            use ::nearcopy::typed::derived as __derived;

            #(#items)*
        };
    }
}

fn fields(parsed: &Struct) -> TokenStream {
    let Struct { name, fields, options, .. } = parsed;
    let stored = || fields.iter().filter(|field| !field.is("skip"));
    let describes = stored().map(field::describe);
    let stores = stored().map(field::store);
    let loads = fields.iter().map(field::load);
    let text = name.unraw().to_string();
    let key = orders(&options.key);
    let indexes = options.indexes.iter().map(index);
    let joins = options.joins.iter().map(join::describe);
    code! {
        #[automatically_derived]
        impl __derived::Fields for #name {
            fn describe(prefix: &str, model: &mut ::nearcopy::typed::Model) {
                let named = |name: &str| [prefix, name].concat();
                #(#describes)*
                model.key.extend::<[::nearcopy::Order; _]>(#key);
                #(#indexes)*
                #(#joins)*
            }

            fn store(
                &self,
                values: &mut ::std::vec::Vec<::nearcopy::Value>,
            ) -> ::nearcopy::Result<()> {
                #(#stores)*
                ::std::result::Result::Ok(())
            }

            fn load(values: &mut __derived::Values<'_>) -> ::nearcopy::Result<Self> {
                ::std::result::Result::Ok(Self { #(#loads),* })
            }
        }

        #[automatically_derived]
        impl __derived::Embedded for #name {
            fn members() -> &'static ::nearcopy::typed::Model {
                static MEMBERS: ::std::sync::LazyLock<::nearcopy::typed::Model> =
                    ::std::sync::LazyLock::new(|| __derived::members_of::<#name>(#text));
                &MEMBERS
            }
        }
    }
}

fn storable(parsed: &Struct) -> TokenStream {
    let Struct { name, options, .. } = parsed;
    let Options { aliases, layout, .. } = options;
    if options.is_embedded {
        return TokenStream::new();
    }

    let text = name.unraw().to_string();
    let place = match options {
        Options { is_master_only: true, .. } => code!(MasterOnly),
        Options { is_local_only: true, .. } => code!(LocalOnly),
        _ => code!(Both),
    };
    let members = members(parsed, field::conversions);
    code! {
        #[automatically_derived]
        impl ::nearcopy::typed::Storable for #name {
            fn model() -> &'static ::nearcopy::typed::Model {
                static MODEL: ::std::sync::LazyLock<::nearcopy::typed::Model> =
                    ::std::sync::LazyLock::new(|| {
                        let mut model = ::nearcopy::typed::Model::default();
                        model.name = #text;
                        model.aliases = &[#(#aliases),*];
                        model.layout = #layout;
                        model.place = __derived::Place::#place;
                        <#name as __derived::Fields>::describe("", &mut model);
                        model
                    });
                &MODEL
            }
        }

        #members
    }
}

/// A constant for each field, with its `conversions`, and a method for each join.
fn members(parsed: &Struct, conversions: fn(&crate::parse::Field) -> TokenStream) -> TokenStream {
    let Struct { name, visibility, fields, options, .. } = parsed;
    let columns = fields.iter().filter(|field| field.is_column());
    let constants = columns.map(|it| field::constant(it, conversions(it)));
    let accessors = options.joins.iter().map(|it| join::accessor(it, visibility));
    code! {
        #[allow(dead_code)]
        impl #name {
            #(#constants)*
            #(#accessors)*
        }
    }
}

fn index(Index { parts, is_unique }: &Index) -> TokenStream {
    let (parts, unique) = (orders(parts), is_unique.then(|| code!(.unique())));
    code!(model.indexes.push(::nearcopy::Index::on(#parts)#unique);)
}

fn orders(parts: &[Part]) -> TokenStream {
    let each = parts.iter().map(|Part { name, is_descending }| {
        let name = name.unraw().to_string();
        let direction = if *is_descending { code!(descending) } else { code!(ascending) };
        code!(::nearcopy::Order::#direction(named(#name)))
    });
    code!([#(#each),*])
}
