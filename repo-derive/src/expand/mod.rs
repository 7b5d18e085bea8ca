//! The code that is generated. What concerns a field carries its span, so type errors point there.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;

use crate::parse::{Columns, Field, Join, Struct};

pub(crate) fn expand(parsed: &Struct) -> TokenStream {
    let Struct { name, fields, joins, .. } = parsed;
    let (describes, stores, loads) =
        (fields.iter().map(describe), fields.iter().map(store), fields.iter().map(load));
    let key = orders(&parsed.key);
    let indexes = parsed.indexes.iter().map(|(columns, unique)| {
        let (columns, unique) = (orders(columns), unique.then(|| quote!(.unique())));
        quote!(model.indexes.push(::nearcopy::Index::on(#columns)#unique);)
    });
    let (described_joins, storable) =
        (joins.iter().map(describe_join), (!parsed.embedded).then(|| storable(parsed)));
    quote! {
        const _: () = {
            use ::nearcopy::typed::adapter::Adapter as __Adapter;
            use ::nearcopy::typed::derived as __derived;

            #[automatically_derived]
            impl __derived::Fields for #name {
                fn describe(prefix: &str, model: &mut ::nearcopy::typed::Model) {
                    let named = |name: &str| ::std::format!("{prefix}{name}");
                    #(#describes)*
                    model.key.extend::<[::nearcopy::Order; _]>(#key);
                    #(#indexes)*
                    #(#described_joins)*
                }

                fn store(&self, values: &mut ::std::vec::Vec<::nearcopy::Value>) -> ::nearcopy::Result<()> {
                    #(#stores)*
                    Ok(())
                }

                fn load(values: &mut __derived::Values<'_>) -> ::nearcopy::Result<Self> {
                    Ok(Self { #(#loads),* })
                }
            }

            #storable
        };
    }
}

fn storable(parsed: &Struct) -> TokenStream {
    let Struct { name, aliases, layout, .. } = parsed;
    let (text, place) = (name.unraw().to_string(), parsed.place.clone().unwrap_or(quote!(Both)));
    let attributes = parsed.fields.iter().filter(|field| !field.is_flattened()).map(attribute);
    let accessors = parsed.joins.iter().map(|join| accessor(join, &parsed.visibility));
    quote! {
        #[automatically_derived]
        impl ::nearcopy::typed::Storable for #name {
            fn model() -> &'static ::nearcopy::typed::Model {
                static MODEL: ::std::sync::LazyLock<::nearcopy::typed::Model> = ::std::sync::LazyLock::new(|| {
                    let mut model = ::nearcopy::typed::Model::default();
                    (model.name, model.aliases, model.layout, model.place) = (#text, &[#(#aliases),*], #layout, __derived::Place::#place);
                    <#name as __derived::Fields>::describe("", &mut model);
                    model
                });
                &MODEL
            }
        }

        #[allow(dead_code)]
        impl #name {
            #(#attributes)*
            #(#accessors)*
        }
    }
}

fn orders(columns: &Columns) -> TokenStream {
    let each = columns.iter().map(|(name, descending)| {
        let (name, direction) = (
            name.unraw().to_string(),
            if *descending { quote!(descending) } else { quote!(ascending) },
        );
        quote!(::nearcopy::Order::#direction(named(#name)))
    });
    quote!([#(#each),*])
}

/// A call of one of the field's adapter's methods.
fn adapt(field: &Field, method: &str, argument: TokenStream) -> TokenStream {
    let (ty, method) = (&field.ty, format_ident!("{method}"));
    match (&field.adapter, field.optional()) {
        (None, _) => {
            quote_spanned!(ty.span()=> <#ty as ::nearcopy::typed::Field>::#method(#argument))
        }
        (Some(adapter), None) => {
            quote_spanned!(ty.span()=> __Adapter::<#ty>::#method(&#adapter, #argument))
        }
        (Some(adapter), Some(_)) => {
            quote_spanned!(ty.span()=> __Adapter::<#ty>::#method(&::nearcopy::typed::adapter::Nullable(#adapter), #argument))
        }
    }
}

fn store(field: &Field) -> TokenStream {
    let (name, ty) = (&field.name, &field.ty);
    let value = adapt(field, "store", quote!(&self.#name));
    match field.is_flattened() {
        true => {
            quote_spanned!(ty.span()=> <#ty as __derived::Fields>::store(&self.#name, values)?;)
        }
        false => quote!(values.push(#value?);),
    }
}

fn load(field: &Field) -> TokenStream {
    let (name, ty, value) = (&field.name, &field.ty, adapt(field, "load", quote!(value)));
    match field.is_flattened() {
        true => quote_spanned!(ty.span()=> #name: <#ty as __derived::Fields>::load(values)?),
        false => quote!(#name: values.take(|value| #value)?),
    }
}

fn describe(field: &Field) -> TokenStream {
    let (text, Field { ty, aliases, .. }) = (field.text(), field);
    if field.is_flattened() {
        let prefix = if field.is("nested") { format!("{text}_") } else { String::new() };
        return quote_spanned!(ty.span()=> <#ty as __derived::Fields>::describe(&named(#prefix), model););
    }
    let role = match &field.sequence {
        Some(sequence) => quote!(Sequence(#sequence)),
        None if field.is("version") => quote!(Version),
        None if field.is("automatic") => quote!(Automatic),
        None if field.is("counter") => quote!(Counter),
        None => quote!(Plain),
    };
    let inner = field.optional().map_or(quote!(#ty), |inner| quote!(#inner));
    let counts = (field.is("version") || field.is("counter") || field.is("sequence"))
        .then(|| quote_spanned!(ty.span()=> __derived::constraint::integer::<#inner>();));
    let stored = adapt(field, "store", quote!(&field));
    let default = field
        .default
        .as_ref()
        .map_or(quote!(None), |value| quote!(Some(|| { let field: #ty = #value; #stored })));
    let reference = field.references.as_ref().map_or(quote!(None), |target| {
        let action = match field.on_delete.as_ref().map(ToString::to_string).as_deref() {
            Some("cascade") => quote!(Cascade),
            Some("nullify") => quote!(Nullify),
            _ => quote!(Restrict),
        };
        quote!(Some((<#target as ::nearcopy::typed::Storable>::model, ::nearcopy::OnDelete::#action)))
    });
    let indexes = [
        ("index", false, quote!(Values)),
        ("unique", true, quote!(Values)),
        ("index_keys", false, quote!(Keys)),
    ];
    let indexes = indexes.into_iter().filter(|(flag, ..)| field.is(flag)).map(
        |(_, unique, members)| quote!(model.index_last(#unique, ::nearcopy::Members::#members);),
    );
    let (column, check) = (adapt(field, "column", quote!()), check(field));
    quote! {
        #counts
        let mut column = #column;
        column.name = named(#text);
        model.fields.push(__derived::FieldModel {
            column, aliases: &[#(#aliases),*], role: __derived::Role::#role, default: #default, check: #check, reference: #reference,
        });
        #(#indexes)*
    }
}

/// A function that tests a value which is not null: that it fits the type, then each constraint.
fn check(field: &Field) -> TokenStream {
    let tests = field.checks.iter().map(|(kind, argument)| match kind.as_str() {
        "length" => {
            quote_spanned!(argument.span()=> __derived::constraint::length(value, #argument)?;)
        }
        "range" => {
            quote_spanned!(argument.span()=> __derived::constraint::range(&_field, #argument)?;)
        }
        "one_of" => {
            quote_spanned!(argument.span()=> __derived::constraint::one_of(&_field, &#argument)?;)
        }
        "none_of" => {
            quote_spanned!(argument.span()=> __derived::constraint::none_of(&_field, &#argument)?;)
        }
        _ => quote_spanned!(argument.span()=> __derived::constraint::custom(#argument(&_field))?;),
    });
    let (loaded, present) = (
        adapt(field, "load", quote!(value)),
        field.optional().map(|_| quote!(let Some(_field) = _field else { return Ok(()) };)),
    );
    quote!(|value| { let _field = #loaded?; #present #(#tests)* Ok(()) })
}

fn attribute(field: &Field) -> TokenStream {
    let (text, Field { ty, visibility, .. }) = (field.text(), field);
    let (constant, doc) =
        (format_ident!("{}", text.to_uppercase()), format!("The field `{text}`."));
    let (store, load) = (adapt(field, "store", quote!(field)), adapt(field, "load", quote!(value)));
    quote! {
        #[doc = #doc]
        #visibility const #constant: ::nearcopy::typed::Attribute<Self, #ty> = ::nearcopy::typed::Attribute::new(#text, |field| #store, |value| #load);
    }
}

fn describe_join(Join { name, target, on, .. }: &Join) -> TokenStream {
    let pairs = on.iter().map(|(here, there)| {
        let (here, there) = (
            here.unraw().to_string(),
            there.as_ref().map(|there| there.unraw().to_string()).unwrap_or_default(),
        );
        quote!((named(#here), #there.into()))
    });
    let name = name.unraw().to_string();
    quote!(model.joins.push(__derived::JoinModel { name: #name, target: <#target as ::nearcopy::typed::Storable>::model, on: ::std::vec![#(#pairs),*] });)
}

fn accessor(Join { name, target, many, .. }: &Join, visibility: &syn::Visibility) -> TokenStream {
    let text = name.unraw().to_string();
    match many {
        true => quote! {
            /// A query of the related rows, in a database or a transaction.
            #visibility fn #name<C: ::nearcopy::typed::Context>(&self, context: C) -> ::nearcopy::Result<::nearcopy::typed::Select<#target, C>> {
                __derived::related(self, #text, context)
            }
        },
        false => quote! {
            /// The related row, from a database or a transaction.
            #visibility async fn #name(&self, context: impl ::nearcopy::typed::Context) -> ::nearcopy::Result<::std::option::Option<#target>> {
                __derived::related(self, #text, context)?.at_most_one().await
            }
        },
    }
}
