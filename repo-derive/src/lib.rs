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
/// `sequence = "name"`, `counter`, `column = "alias"`, `flatten`, `nested`, `skip`, `with = adapter`,
/// `default`, `default = value`, `references = Type`, `on_delete = cascade`, `join = name`,
/// `length = 1..=9`, `range = 0..`, `one_of = ["a"]`, `none_of = ["b"]` and `check = function`.
#[proc_macro_derive(Storable, attributes(nearcopy))]
pub fn derive_storable(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    expand::expand(&syn::parse_macro_input!(input)).into()
}

#[cfg(test)]
mod tests {
    /// The compiler words its own errors anew in each release, so they are compared on this one.
    const COMPILER: &str = "rustc 1.95.";

    /// After a change to a message, `TRYBUILD=overwrite` writes the expected ones again.
    #[test]
    fn each_mistake_gives_one_error() {
        let cases = trybuild::TestCases::new();
        cases.compile_fail("mistakes/*.rs");

        let compiler = std::process::Command::new("rustc").arg("--version").output().unwrap();
        match compiler.stdout.starts_with(COMPILER.as_bytes()) {
            true => cases.compile_fail("mistakes/compiler/*.rs"),
            false => println!("mistakes/compiler is left out, since this is not {COMPILER}*"),
        }
    }
}
