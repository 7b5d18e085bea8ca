//! The code that lets the compiler check a primary key.

use proc_macro2::TokenStream;
use quote::format_ident;

use super::field::adapt;
use crate::parse::{Field, Struct};

/// There is none for a key whose fields are not all of one struct, as their types are not known.
pub(super) fn keyed(parsed: &Struct) -> Option<TokenStream> {
    if parsed.options.key.is_empty() {
        return flattened(parsed);
    }
    let own = |name| parsed.field(name).filter(|field| field.is_column());
    let fields: Vec<&Field> =
        parsed.options.key.iter().map(|part| own(&part.name)).collect::<Option<_>>()?;

    let name = &parsed.name;
    let types = Vec::from_iter(fields.iter().map(|field| &field.ty));
    let given = Vec::from_iter((0..fields.len()).map(|at| format_ident!("__Part{at}")));
    let parts = Vec::from_iter((0..fields.len()).map(|at| format_ident!("__part{at}")));
    let values =
        fields.iter().zip(&parts).map(|(field, part)| adapt(field, "store", code!(&#part)));
    Some(code! {
        #[automatically_derived]
        #[allow(unused_parens)]
        impl<#(#given: ::nearcopy::typed::Argument<#types>),*> ::nearcopy::typed::Keyed<(#(#given),*)>
            for #name
        {
            fn stored_key((#(#parts),*): (#(#given),*)) -> ::nearcopy::Result<::nearcopy::Key> {
                #(let #parts: #types = #parts.into_field();)*
                ::std::result::Result::Ok(::std::iter::FromIterator::from_iter([#(#values?),*]))
            }
        }
    })
}

/// The key of the one struct that is flattened into this.
fn flattened(parsed: &Struct) -> Option<TokenStream> {
    let flattened = Vec::from_iter(parsed.fields.iter().filter(|field| field.is_flattened()));
    let ([Field { ty, .. }], name) = (flattened.as_slice(), &parsed.name) else { return None };
    Some(code! {
        #[automatically_derived]
        impl<__Key> ::nearcopy::typed::Keyed<__Key> for #name
        where
            #ty: ::nearcopy::typed::Keyed<__Key>,
        {
            fn stored_key(key: __Key) -> ::nearcopy::Result<::nearcopy::Key> {
                <#ty as ::nearcopy::typed::Keyed<__Key>>::stored_key(key)
            }
        }
    })
}
