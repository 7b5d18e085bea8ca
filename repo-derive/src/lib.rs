//! `#[derive(Storable)]`, which `nearcopy` re-exports.

mod expand;
mod parse;

/// Makes a struct a row of a table. `docs/library.md` describes each attribute.
///
/// On the struct, in `#[nearcopy(...)]`: `table = "alias"`, `key(a, -b)`, `index(a, -b)`,
/// `unique(a, b)`, `one(name = Type, here = there)`, `many(name = Type, here = there)`,
/// `master_only`, `local_only`, `layout = 1` and `embedded`.
///
/// On a field: `key`, `descending`, `index`, `index_keys`, `unique`, `version`, `automatic`,
/// `sequence = "name"`, `counter`, `column = "alias"`, `flatten`, `nested`, `with = adapter`,
/// `default`, `default = value`, `references = Type`, `on_delete = cascade`, `join = name`,
/// `length = 1..=9`, `range = 0..`, `one_of = ["a"]`, `none_of = ["b"]` and `check = function`.
#[proc_macro_derive(Storable, attributes(nearcopy))]
pub fn derive_storable(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let input = syn::parse_macro_input!(input);
    parse::Struct::parse(&input)
        .map_or_else(syn::Error::into_compile_error, |parsed| expand::expand(&parsed))
        .into()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mistake_points_at_its_line() {
        for (attribute, field, line, message) in [
            ("", "#[nearcopy(kee)] a: i64", 4, "unknown"),
            ("", "#[nearcopy(key)] a: Option<i64>", 4, "cannot be an Option"),
            ("", "#[nearcopy(key, version)] a: i64", 4, "no part of the key"),
            ("", "#[nearcopy(version)] a: i64,\n#[nearcopy(version)] b: i64", 5, "only one"),
            ("", "#[nearcopy(automatic, counter)] a: i64", 4, "only one"),
            ("", "#[nearcopy(descending)] a: i64", 4, "needs `key`"),
            ("", "#[nearcopy(on_delete = cascade)] a: i64", 4, "needs `references`"),
            (
                "",
                "#[nearcopy(references = T, on_delete = nullify)] a: i64",
                4,
                "an Option or a collection",
            ),
            ("", "#[nearcopy(flatten, index)] a: T", 4, "flattened"),
            ("#[nearcopy(index(a, -b))]", "a: i64", 1, "no field `b`"),
            ("#[nearcopy(many(lines = Line, di = order))]", "a: i64", 1, "no field `di`"),
            ("#[nearcopy(local_only, master_only)]", "a: i64", 1, "not both"),
        ] {
            let source = format!("{attribute}\nstruct S {{\n#[nearcopy(key)] id: i64,\n{field} }}");
            let error =
                super::parse::Struct::parse(&syn::parse_str(&source).unwrap()).err().unwrap();
            assert!(
                error.to_string().contains(message) && error.span().start().line == line,
                "{source}: {error}"
            );
        }
        let keyless = syn::parse_str("struct S { id: i64 }").unwrap();
        assert!(
            super::parse::Struct::parse(&keyless)
                .err()
                .unwrap()
                .to_string()
                .contains("needs a key")
        );
    }
}
