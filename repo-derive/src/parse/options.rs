//! Reading the options in `#[nearcopy(...)]`, and going on after a mistake, so that each is reported
//! once and causes no other.

use proc_macro2::TokenTree;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::parse::discouraged::Speculative;
use syn::{Attribute, Error, Ident, Result, Token};

/// The options that may stand in one place, each as an example of its use.
pub(super) struct Place {
    name: &'static str,
    examples: &'static [&'static str],
    /// What other libraries call an option, and its name here.
    synonyms: &'static [(&'static str, &'static str)],
}

pub(super) const STRUCT: Place = Place {
    name: "the struct",
    examples: &[
        "table = \"name\"",
        "key(a, -b)",
        "index(a, -b)",
        "unique(a, b)",
        "one(name = Type, here = there)",
        "many(name = Type, here = there)",
        "master_only",
        "local_only",
        "layout = 1",
        "embedded",
    ],
    synonyms: &[
        ("table_name", "table"),
        ("name", "table"),
        ("rename", "table"),
        ("primary_key", "key"),
        ("belongs_to", "one"),
        ("has_one", "one"),
        ("has_many", "many"),
    ],
};

pub(super) const FIELD: Place = Place {
    name: "a field",
    examples: &[
        "key",
        "descending",
        "index",
        "index_keys",
        "unique",
        "version",
        "automatic",
        "sequence = \"name\"",
        "counter",
        "column = \"name\"",
        "flatten",
        "nested",
        "skip",
        "with = Adapter",
        "default = value",
        "references = Type",
        "on_delete = cascade",
        "join = name",
        "length = 1..=9",
        "range = 0..",
        "one_of = [a, b]",
        "none_of = [a, b]",
        "check = function",
    ],
    synonyms: &[
        ("primary_key", "key"),
        ("primary", "key"),
        ("id", "key"),
        ("auto_increment", "automatic"),
        ("auto", "automatic"),
        ("column_name", "column"),
        ("name", "column"),
        ("rename", "column"),
        ("ignore", "skip"),
        ("transient", "skip"),
        ("foreign_key", "references"),
        ("default_value", "default"),
    ],
};

/// The candidate that `name` is most likely a misspelling of.
fn nearest<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    // In a short word, one slip is too much for the other measure.
    let likeness = |candidate| match strsim::damerau_levenshtein(&name, candidate) {
        0 | 1 => 1.0,
        _ => strsim::jaro_winkler(&name, candidate),
    };
    candidates
        .map(|candidate| (likeness(candidate), candidate))
        .filter(|(likeness, _)| *likeness > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

/// Says that `name` is no `what`, and which one was probably meant.
pub(super) fn unknown(what: &str, name: &Ident, candidates: &[&str]) -> Error {
    let advice = match nearest(&name.to_string(), candidates.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("choose from {}", candidates.join(", ")),
    };
    Error::new(name.span(), format!("there is no {what} `{name}`; {advice}"))
}

fn name_of(example: &str) -> &str {
    example.split([' ', '(']).next().unwrap_or(example)
}

impl Place {
    /// Calls `read` with the name of each option, and the input that follows it. A misspelt one is
    /// read as what it was meant to be. Returns the mistakes.
    pub(super) fn read(
        &self,
        attributes: &[Attribute],
        mut read: impl FnMut(&str, ParseStream<'_>) -> Result<()>,
    ) -> Vec<Error> {
        let mut mistakes = Vec::new();
        for attribute in attributes.iter().filter(|it| it.path().is_ident("nearcopy")) {
            let parsed = attribute.parse_args_with(|input: ParseStream<'_>| {
                while !input.is_empty() {
                    mistakes.extend(self.read_one(input, &mut read).err());
                    self.skip_to_next(input)?;
                }
                Ok(())
            });
            mistakes.extend(parsed.err());
        }
        mistakes
    }

    fn read_one(
        &self,
        input: ParseStream<'_>,
        read: &mut impl FnMut(&str, ParseStream<'_>) -> Result<()>,
    ) -> Result<()> {
        let given =
            Ident::parse_any(input).map_err(|_| input.error("expected an option's name"))?;
        let mut read_as = |name: &str| {
            let attempt = input.fork();
            read(name, &attempt)?;
            if !attempt.is_empty() && !attempt.peek(Token![,]) {
                return Err(attempt.error("a `,` must follow it"));
            }
            input.advance_to(&attempt);
            Ok(())
        };

        let text = given.to_string();
        if let Some(example) = self.example(&text) {
            let advice = |error| format!("{error}; write it as `{example}`");
            return read_as(&text).map_err(|error| Error::new(given.span(), advice(error)));
        }

        let mut others = [&STRUCT, &FIELD].into_iter();
        let synonym = self.synonyms.iter().find(|(other, _)| *other == text);
        if let Some(place) = others.find(|place| place.example(&text).is_some()) {
            return Err(Error::new(given.span(), format!("`{given}` belongs on {}", place.name)));
        }
        let Some(meant) = synonym.map(|(_, own)| *own).or_else(|| nearest(&text, self.names()))
        else {
            return Err(unknown("option", &given, &Vec::from_iter(self.names())));
        };
        // Should its value be wrong too, that shows once the name is put right.
        _ = read_as(meant);
        Err(Error::new(
            given.span(),
            format!("there is no option `{given}`; did you mean `{meant}`?"),
        ))
    }

    /// Passes the comma after an option, and whatever a mistake has left before it.
    fn skip_to_next(&self, input: ParseStream<'_>) -> Result<()> {
        if input.parse::<Option<Token![,]>>()?.is_some() {
            return Ok(());
        }
        while !input.is_empty() {
            let is_comma = matches!(input.parse()?, TokenTree::Punct(it) if it.as_char() == ',');
            let next = input.cursor().ident().map(|(name, _)| name.to_string());
            if is_comma && next.is_some_and(|name| self.example(&name).is_some()) {
                break;
            }
        }
        Ok(())
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        self.examples.iter().map(|example| name_of(example))
    }

    fn example(&self, name: &str) -> Option<&'static str> {
        self.examples.iter().copied().find(|example| name_of(example) == name)
    }
}

/// What follows `=`.
pub(super) fn value<T: syn::parse::Parse>(input: ParseStream<'_>) -> Result<T> {
    input.parse::<Token![=]>()?;
    input.parse()
}

/// The items in parentheses.
pub(super) fn list<T>(
    input: ParseStream<'_>,
    item: fn(ParseStream<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let content;
    syn::parenthesized!(content in input);
    Ok(content.parse_terminated(item, Token![,])?.into_iter().collect())
}
