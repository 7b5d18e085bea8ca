//! The code for one field.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident};
use syn::Expr;

use crate::parse::Field;

/// A call of one of the methods that convert between the field and its column.
pub(super) fn adapt(field: &Field, method: &str, argument: TokenStream) -> TokenStream {
    let (ty, method) = (&field.ty, format_ident!("{method}"));
    let Some(adapter) =
        list(field).or(field.options.adapter.as_ref().map(ToTokens::to_token_stream))
    else {
        return code!(at ty => <#ty as ::nearcopy::typed::Field>::#method(#argument));
    };
    let adapter = match field.optional() {
        Some(_) => code!(at adapter => &::nearcopy::typed::adapter::Nullable(#adapter)),
        None => code!(at adapter => &#adapter),
    };
    code!(at adapter => ::nearcopy::typed::adapter::Adapter::<#ty>::#method(#adapter, #argument))
}

/// The adapter, if it is a list of embedded structs.
fn list(field: &Field) -> Option<TokenStream> {
    field.items().map(|items| code!(at items => __derived::list::<#items>()))
}

/// A statement that appends its values.
pub(super) fn store(field: &Field) -> TokenStream {
    let Field { name, ty, .. } = field;
    if field.is_flattened() {
        return code!(at ty => <#ty as __derived::Fields>::store(&self.#name, values)?;);
    }
    let value = adapt(field, "store", code!(&self.#name));
    code!(values.push(#value?);)
}

/// Its part of the struct's literal.
pub(super) fn load(field: &Field) -> TokenStream {
    let Field { name, ty, .. } = field;
    if field.is("skip") {
        let default = field.options.default.as_ref().map(ToTokens::to_token_stream);
        let value = default.unwrap_or(code!(at ty => ::std::default::Default::default()));
        return code!(#name: #value);
    }
    if field.is_flattened() {
        return code!(at ty => #name: <#ty as __derived::Fields>::load(values)?);
    }
    let value = adapt(field, "load", code!(value));
    code!(#name: values.take(|value| #value)?)
}

/// Statements that add it to the model.
pub(super) fn describe(field: &Field) -> TokenStream {
    let (text, ty) = (field.text(), &field.ty);
    if field.is_flattened() {
        let prefix = if field.is("nested") { format!("{text}_") } else { String::new() };
        return code!(at ty => <#ty as __derived::Fields>::describe(&named(#prefix), model););
    }

    let number = field.optional().unwrap_or(ty);
    let counts = ["version", "counter", "sequence"].iter().any(|role| field.is(role));
    let is_integer = counts.then(|| code!(at ty => __derived::constraint::integer::<#number>();));
    let column = adapt(field, "column", code!());
    let aliases = &field.options.aliases;
    let (role, default, check, reference) =
        (role(field), default(field), check(field), reference(field));
    let adapter = field.options.adapter.to_token_stream().to_string();
    let (loaded, stored) =
        (adapt(field, "load", code!(value)), adapt(field, "store", code!(&field)));
    let items = option(list(field).map(|list| code!(#list.members)));
    let indexes = indexes(field);
    code! {
        #is_integer
        let mut column = #column;
        column.name = named(#text);
        model.fields.push(__derived::FieldModel {
            column,
            aliases: &[#(#aliases),*],
            role: __derived::Role::#role,
            default: #default,
            check: #check,
            reference: #reference,
            signature: [::std::any::type_name::<#ty>(), #adapter],
            reload: |value| { let field = #loaded?; #stored },
            items: #items,
        });
        #(#indexes)*
    }
}

fn option(value: Option<TokenStream>) -> TokenStream {
    value.map_or(code!(::std::option::Option::None), |it| code!(::std::option::Option::Some(#it)))
}

fn role(field: &Field) -> TokenStream {
    match &field.options.sequence {
        Some(sequence) => code!(Sequence(#sequence)),
        None if field.is("version") => code!(Version),
        None if field.is("automatic") => code!(Automatic),
        None if field.is("counter") => code!(Counter),
        None => code!(Plain),
    }
}

fn default(field: &Field) -> TokenStream {
    let (ty, stored) = (&field.ty, adapt(field, "store", code!(&field)));
    let compute = |value| code!(|| { let field: #ty = #value; #stored });
    option(field.options.default.as_ref().map(compute))
}

fn reference(field: &Field) -> TokenStream {
    let action = match &field.options.on_delete {
        Some(action) if action == "cascade" => code!(Cascade),
        Some(action) if action == "nullify" => code!(Nullify),
        _ => code!(Restrict),
    };
    let target = field.options.references.as_ref().map(super::join::target);
    option(target.map(|target| code!((#target.model, ::nearcopy::OnDelete::#action))))
}

fn indexes(field: &Field) -> impl Iterator<Item = TokenStream> {
    let calls = [
        ("index", code!(false, ::nearcopy::Members::Values)),
        ("unique", code!(true, ::nearcopy::Members::Values)),
        ("index_keys", code!(false, ::nearcopy::Members::Keys)),
    ];
    let given = calls.into_iter().filter(|(option, _)| field.is(option));
    given.map(|(_, arguments)| code!(model.index_last(#arguments);))
}

/// A function that tests a value which is not null: that it fits the type, then each constraint.
fn check(field: &Field) -> TokenStream {
    let tests = field.options.checks.iter().map(|(option, argument)| {
        let choices = match argument {
            Expr::Array(list) if list.elems.is_empty() => code!(&[""; 0]),
            _ => code!(at argument => &#argument),
        };
        let call = match option.as_str() {
            "length" if field.items().is_some() => {
                code!(at argument => count(_field.len(), #argument))
            }
            "length" => code!(at argument => length(value, #argument)),
            "range" => code!(at argument => range(&_field, #argument)),
            "one_of" => code!(at argument => one_of(&_field, #choices)),
            "none_of" => code!(at argument => none_of(&_field, #choices)),
            _ => code!(at argument => custom((#argument)(&_field))),
        };
        code!(at argument => __derived::constraint::#call?;)
    });
    let loaded = adapt(field, "load", code!(value));
    let items = list(field).map(|list| code!(#list.admit(&_field)?;));
    let is_present = field.optional().map(|_| {
        code! {
            let ::std::option::Option::Some(_field) = _field else {
                return ::std::result::Result::Ok(());
            };
        }
    });
    code!(|value| {
        let _field = #loaded?;
        #is_present
        #items
        #(#tests)*
        ::std::result::Result::Ok(())
    })
}

/// The functions that store and load it.
pub(super) fn conversions(field: &Field) -> TokenStream {
    let (store, load) = (adapt(field, "store", code!(field)), adapt(field, "load", code!(value)));
    code!(|field| #store, |value| #load)
}

/// Such as `Product::PRICE`.
pub(super) fn constant(field: &Field, conversions: TokenStream) -> TokenStream {
    let (text, Field { ty, visibility, .. }) = (field.text(), field);
    let (name, doc) = (format_ident!("{}", text.to_uppercase()), format!("The field `{text}`."));
    code! {
        #[doc = #doc]
        #visibility const #name: ::nearcopy::typed::Attribute<Self, #ty> =
            ::nearcopy::typed::Attribute::new(#text, #conversions);
    }
}
