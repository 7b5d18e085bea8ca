//! Reading a struct and its options, and finding those that cannot work.

mod field;
mod options;

use quote::quote;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{Data, DeriveInput, Error, Ident, LitInt, LitStr, Result, Token, Type, Visibility};

pub(crate) use field::Field;
use options::{STRUCT, list, unknown, value};

/// A field in a key or an index.
pub(crate) struct Part {
    pub(crate) name: Ident,
    pub(crate) is_descending: bool,
}

pub(crate) struct Index {
    pub(crate) parts: Vec<Part>,
    pub(crate) is_unique: bool,
}

pub(crate) struct Join {
    pub(crate) name: Ident,
    pub(crate) target: Type,
    pub(crate) many: bool,
    /// With no field there, the key.
    pub(crate) on: Vec<(Ident, Option<Ident>)>,
}

pub(crate) struct Struct {
    pub(crate) name: Ident,
    pub(crate) visibility: Visibility,
    pub(crate) fields: Vec<Field>,
    pub(crate) options: Options,
    /// If there are any, the rest is as much as could be made out.
    pub(crate) mistakes: Vec<Error>,
}

/// Those of the struct, with the key and the joins that its fields declare.
#[derive(Default)]
pub(crate) struct Options {
    pub(crate) aliases: Vec<LitStr>,
    pub(crate) is_master_only: bool,
    pub(crate) is_local_only: bool,
    pub(crate) layout: u32,
    pub(crate) is_embedded: bool,
    pub(crate) key: Vec<Part>,
    pub(crate) indexes: Vec<Index>,
    pub(crate) joins: Vec<Join>,
}

impl Options {
    fn read(&mut self, name: &str, input: ParseStream<'_>) -> Result<()> {
        match name {
            "table" => self.aliases.push(value(input)?),
            "master_only" => self.is_master_only = true,
            "local_only" => self.is_local_only = true,
            "layout" => self.layout = value::<LitInt>(input)?.base10_parse()?,
            "embedded" => self.is_embedded = true,
            "key" => self.key = parts(input)?,
            "index" | "unique" => {
                self.indexes.push(Index { parts: parts(input)?, is_unique: name == "unique" })
            }
            _ => self.joins.push(join(input, name == "many")?),
        }
        Ok(())
    }
}

fn parts(input: ParseStream<'_>) -> Result<Vec<Part>> {
    list(input, |input| {
        let is_descending = input.parse::<Option<Token![-]>>()?.is_some();
        Ok(Part { name: input.parse()?, is_descending })
    })
}

fn join(input: ParseStream<'_>, many: bool) -> Result<Join> {
    let pairs = list(input, |input| Ok((input.parse::<Ident>()?, value::<Type>(input)?)))?;
    let mut pairs = pairs.into_iter();
    let (name, target) = pairs.next().ok_or_else(|| input.error("expected the join's name"))?;
    let on = pairs.map(|(here, there)| Ok((here, Some(syn::parse2(quote!(#there))?))));
    Ok(Join { name, target, many, on: on.collect::<Result<_>>()? })
}

impl Struct {
    pub(crate) fn parse(input: &DeriveInput) -> Self {
        let mut this = Self {
            name: input.ident.clone(),
            visibility: input.vis.clone(),
            fields: Vec::new(),
            options: Options::default(),
            mistakes: Vec::new(),
        };
        let fields = match &input.data {
            Data::Struct(data) if input.generics.params.is_empty() => Some(&data.fields),
            _ => None,
        };
        let Some(fields) = fields.filter(|all| all.iter().all(|it| it.ident.is_some())) else {
            this.blame("Storable needs a struct with named fields and no generics");
            return this;
        };

        this.mistakes = STRUCT.read(&input.attrs, |name, input| this.options.read(name, input));
        for field in fields {
            let parse = |name| Field::parse(name, field, &mut this.mistakes);
            this.fields.extend(field.ident.as_ref().map(parse));
        }
        let is_readable = this.mistakes.is_empty();

        this.take_from_fields();
        this.check_names();
        this.check_roles();
        // An option that could not be read may have been the key.
        let has_key = !this.options.key.is_empty() || this.is_open() || this.options.is_embedded;
        if is_readable && !has_key {
            this.blame("it needs a key: mark a field with #[nearcopy(key)]");
        }
        if this.options.is_master_only && this.options.is_local_only {
            this.blame("a type is master_only or local_only, not both");
        }
        this
    }

    fn blame(&mut self, message: &str) {
        self.mistakes.push(Error::new(self.name.span(), message));
    }

    /// Whether it has the fields of other structs, whose names are checked when the type is bound.
    fn is_open(&self) -> bool {
        self.fields.iter().any(Field::is_flattened)
    }

    pub(crate) fn field(&self, name: &Ident) -> Option<&Field> {
        self.fields.iter().find(|field| field.name == *name)
    }

    fn take_from_fields(&mut self) {
        let mut keyed = self.fields.iter().filter(|field| field.is("key"));
        if self.options.key.is_empty() {
            let part =
                |it: &Field| Part { name: it.name.clone(), is_descending: it.is("descending") };
            self.options.key.extend(keyed.map(part));
        } else if let Some(field) = keyed.next() {
            self.mistakes
                .push(field.error("the struct has `key(...)` already; keep one of the two"));
        }

        for field in &self.fields {
            if let (Some(name), Some(target)) = (&field.options.join, &field.options.references) {
                self.options.joins.push(Join {
                    name: name.clone(),
                    target: target.clone(),
                    many: field.is_collection(),
                    on: vec![(field.name.clone(), None)],
                });
            }
        }
    }

    fn check_names(&mut self) {
        let Options { key, indexes, joins, .. } = &self.options;
        let indexed = indexes.iter().flat_map(|index| &index.parts).chain(key);
        let joined = joins.iter().flat_map(|join| &join.on).map(|(here, _)| here);
        let named = indexed.map(|part| &part.name).chain(joined);

        let known = Vec::from_iter(self.fields.iter().map(Field::text));
        let known = Vec::from_iter(known.iter().map(String::as_str));
        let missing = named.clone().filter(|name| !self.is_open() && self.field(name).is_none());
        let mut mistakes =
            Vec::from_iter(missing.map(|name| unknown("field", &name.unraw(), &known)));
        // A skipped field with a key or join of its own has been reported.
        let is_skipped = |field: &Field| field.is("skip") && !field.is("key") && !field.is("join");
        let skipped = named.filter(|name| self.field(name).is_some_and(is_skipped));
        mistakes.extend(skipped.map(|name| Error::new(name.span(), "this field is skipped")));
        self.mistakes.extend(mistakes);
    }

    fn check_roles(&mut self) {
        let mut mistakes = Vec::new();
        for field in self.options.key.iter().filter_map(|part| self.field(&part.name)) {
            if field.optional().is_some() {
                mistakes.push(field.error("a key field cannot be an Option"));
            } else if field.is("version") || field.is("counter") {
                mistakes.push(field.error("a version or counter is no part of the key"));
            }
        }
        let second = self.fields.iter().filter(|field| field.is("version")).nth(1);
        mistakes.extend(second.map(|field| field.error("only one field can be the version")));
        self.mistakes.extend(mistakes);
    }
}
