//! The code for one join.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::{Type, Visibility};

use crate::parse::Join;

pub(super) fn target(ty: &Type) -> TokenStream {
    code!(at ty => __derived::target::<#ty>())
}

pub(super) fn describe(Join { name, target, on, .. }: &Join) -> TokenStream {
    let (name, target) = (name.unraw().to_string(), self::target(target));
    let pairs = on.iter().map(|(here, there)| {
        let here = here.unraw().to_string();
        let there = there.as_ref().map(|there| there.unraw().to_string()).unwrap_or_default();
        code!((named(#here), #there.into()))
    });
    code! {
        model.joins.push(__derived::JoinModel {
            name: #name,
            target: #target.model,
            on: ::std::vec![#(#pairs),*],
        });
    }
}

pub(super) fn accessor(
    Join { name, target, many, .. }: &Join,
    visibility: &Visibility,
) -> TokenStream {
    let (text, other) = (name.unraw().to_string(), self::target(target));
    match many {
        true => code! {
            /// A query of the related rows, in a database or a transaction.
            #visibility fn #name<C: ::nearcopy::typed::Context>(
                &self,
                context: C,
            ) -> ::nearcopy::Result<::nearcopy::typed::Select<#target, C>> {
                #other.rows(self, #text, context)
            }
        },
        false => code! {
            /// The related row, from a database or a transaction.
            #visibility async fn #name(
                &self,
                context: impl ::nearcopy::typed::Context,
            ) -> ::nearcopy::Result<::std::option::Option<#target>> {
                #other.row(self, #text, context).await
            }
        },
    }
}
