//! Reading the attributes, and refusing those that cannot work.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::ParseStream;
use syn::{
    Attribute, Data, DeriveInput, Error, Expr, Ident, LitStr, Result, Token, Type, Visibility,
};

/// Fields, each with whether it is descending.
pub(crate) type Columns = Vec<(Ident, bool)>;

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
    pub(crate) aliases: Vec<LitStr>,
    pub(crate) place: Option<TokenStream>,
    pub(crate) layout: u32,
    pub(crate) embedded: bool,
    pub(crate) key: Columns,
    /// Each with whether it is unique.
    pub(crate) indexes: Vec<(Columns, bool)>,
    pub(crate) joins: Vec<Join>,
    pub(crate) fields: Vec<Field>,
}

pub(crate) struct Field {
    pub(crate) name: Ident,
    pub(crate) visibility: Visibility,
    pub(crate) ty: Type,
    flags: Vec<String>,
    pub(crate) aliases: Vec<LitStr>,
    pub(crate) sequence: Option<LitStr>,
    pub(crate) adapter: Option<Expr>,
    pub(crate) default: Option<Expr>,
    pub(crate) references: Option<Type>,
    pub(crate) on_delete: Option<Ident>,
    join: Option<Ident>,
    pub(crate) checks: Vec<(String, Expr)>,
}

fn each(
    attributes: &[Attribute],
    mut read: impl FnMut(&str, &ParseNestedMeta<'_>) -> Result<()>,
) -> Result<()> {
    let mut ours = attributes.iter().filter(|attribute| attribute.path().is_ident("nearcopy"));
    ours.try_for_each(|attribute| {
        attribute.parse_nested_meta(|meta| read(&meta.path.require_ident()?.to_string(), &meta))
    })
}

fn list<T>(meta: &ParseNestedMeta<'_>, item: fn(ParseStream<'_>) -> Result<T>) -> Result<Vec<T>> {
    let content;
    syn::parenthesized!(content in meta.input);
    Ok(content.parse_terminated(item, Token![,])?.into_iter().collect())
}

fn columns(meta: &ParseNestedMeta<'_>) -> Result<Columns> {
    list(meta, |input| {
        let descending = input.parse::<Option<Token![-]>>()?.is_some();
        Ok((input.parse()?, descending))
    })
}

fn join(meta: &ParseNestedMeta<'_>, many: bool) -> Result<Join> {
    let mut pairs = list(meta, |input| {
        Ok((input.parse::<Ident>()?, input.parse::<Token![=]>().and(input.parse::<Type>())?))
    })?
    .into_iter();
    let (name, target) = pairs
        .next()
        .ok_or_else(|| meta.error("give the join's name and type, as `orders = Order`"))?;
    let on = pairs
        .map(|(here, there)| Ok((here, Some(syn::parse2(quote!(#there))?))))
        .collect::<Result<_>>()?;
    Ok(Join { name, target, many, on })
}

impl Struct {
    pub(crate) fn parse(input: &DeriveInput) -> Result<Self> {
        let fields = match &input.data {
            Data::Struct(data) if input.generics.params.is_empty() => {
                data.fields.iter().map(Field::parse).collect::<Result<_>>()?
            }
            _ => {
                return Err(Error::new(
                    input.ident.span(),
                    "Storable needs a struct with named fields and no generics",
                ));
            }
        };
        let (name, visibility) = (input.ident.clone(), input.vis.clone());
        let (aliases, key, indexes, joins) = Default::default();
        let mut this = Self {
            name,
            visibility,
            aliases,
            place: None,
            layout: 0,
            embedded: false,
            key,
            indexes,
            joins,
            fields,
        };
        each(&input.attrs, |name, meta| {
            match name {
                "table" => this.aliases.push(meta.value()?.parse()?),
                "master_only" | "local_only" if this.place.is_some() => return Err(meta.error("a type is master-only or local-only, not both")),
                "master_only" => this.place = Some(quote!(MasterOnly)),
                "local_only" => this.place = Some(quote!(LocalOnly)),
                "layout" => this.layout = meta.value()?.parse::<syn::LitInt>()?.base10_parse()?,
                "embedded" => this.embedded = true,
                "key" => this.key = columns(meta)?,
                "index" | "unique" => this.indexes.push((columns(meta)?, name == "unique")),
                "one" | "many" => this.joins.push(join(meta, name == "many")?),
                _ => return Err(meta.error("unknown attribute; a struct takes table, key, index, unique, one, many, master_only, local_only, layout and embedded")),
            }
            Ok(())
        })?;
        let keyed = !this.key.is_empty();
        for field in &this.fields {
            match field.is("key") {
                true if keyed => return Err(field.error("the struct has `key(...)` already")),
                true => this.key.push((field.name.clone(), field.is("descending"))),
                false => {}
            }
            if let (Some(name), Some(target)) = (field.join.clone(), field.references.clone()) {
                this.joins.push(Join {
                    name,
                    target,
                    many: field.is_collection(),
                    on: vec![(field.name.clone(), None)],
                });
            }
        }
        this.check().map(|()| this)
    }

    fn check(&self) -> Result<()> {
        let open = self.fields.iter().any(Field::is_flattened);
        let indexed = self
            .indexes
            .iter()
            .flat_map(|(columns, _)| columns)
            .chain(&self.key)
            .map(|(name, _)| name);
        // The names inside a flattened field are not known here, and are checked when the type is bound.
        let mut named =
            indexed.chain(self.joins.iter().flat_map(|join| &join.on).map(|(here, _)| here));
        if let Some(name) =
            named.find(|name| !open && self.fields.iter().all(|field| field.name != **name))
        {
            return Err(Error::new(name.span(), format!("there is no field `{name}`")));
        }
        for field in
            self.fields.iter().filter(|field| self.key.iter().any(|(name, _)| *name == field.name))
        {
            if field.optional().is_some() {
                return Err(field.error("a key field cannot be an Option"));
            }
            if field.is("version") || field.is("counter") {
                return Err(field.error("a version or counter is no part of the key"));
            }
        }
        if let Some(second) = self.fields.iter().filter(|field| field.is("version")).nth(1) {
            return Err(second.error("only one field can be the version"));
        }
        match self.key.is_empty() && !open && !self.embedded {
            true => Err(Error::new(
                self.name.span(),
                "it needs a key: mark a field with #[nearcopy(key)]",
            )),
            false => Ok(()),
        }
    }
}

impl Field {
    fn parse(field: &syn::Field) -> Result<Self> {
        let name = field
            .ident
            .clone()
            .ok_or_else(|| Error::new_spanned(field, "Storable needs named fields"))?;
        let (flags, aliases, sequence, adapter, default, references, on_delete, join, checks) =
            Default::default();
        let mut this = Self {
            name,
            visibility: field.vis.clone(),
            ty: field.ty.clone(),
            flags,
            aliases,
            sequence,
            adapter,
            default,
            references,
            on_delete,
            join,
            checks,
        };
        each(&field.attrs, |name, meta| {
            this.flags.push(name.to_owned());
            match name {
                "key" | "descending" | "index" | "index_keys" | "unique" | "version"
                | "automatic" | "counter" | "flatten" | "nested" => {}
                "column" => this.aliases.push(meta.value()?.parse()?),
                "sequence" => this.sequence = Some(meta.value()?.parse()?),
                "with" => this.adapter = Some(meta.value()?.parse()?),
                "default" if meta.input.peek(Token![=]) => {
                    this.default = Some(meta.value()?.parse()?)
                }
                "default" => {
                    this.default = Some(syn::parse_quote!(::std::default::Default::default()))
                }
                "references" => this.references = Some(meta.value()?.parse()?),
                "on_delete" => this.on_delete = Some(meta.value()?.parse()?),
                "join" => this.join = Some(meta.value()?.parse()?),
                "length" | "range" | "one_of" | "none_of" | "check" => {
                    this.checks.push((name.to_owned(), meta.value()?.parse()?))
                }
                _ => {
                    return Err(
                        meta.error("unknown attribute; the documentation of Storable lists them")
                    );
                }
            }
            Ok(())
        })?;
        this.check().map(|()| this)
    }

    fn check(&self) -> Result<()> {
        let nullable = self.optional().is_some() || self.is_collection();
        let mistakes = [
            (
                self.is_flattened() && self.flags.len() > 1,
                "put the attributes of a flattened field inside its struct",
            ),
            (
                ["version", "automatic", "counter", "sequence"]
                    .iter()
                    .filter(|role| self.is(role))
                    .count()
                    > 1,
                "a field can be only one of version, automatic, counter and sequence",
            ),
            (
                self.is("descending") && !self.is("key"),
                "`descending` needs `key`; for an index, write index(-field) on the struct",
            ),
            (
                (self.is("on_delete") || self.is("join")) && !self.is("references"),
                "this needs `references`",
            ),
            (
                self.on_delete.as_ref().is_some_and(|action| {
                    ["restrict", "cascade", "nullify"].iter().all(|known| action != known)
                }),
                "on_delete is restrict, cascade or nullify",
            ),
            (
                self.on_delete.as_ref().is_some_and(|action| action == "nullify") && !nullable,
                "only an Option or a collection can be nullified",
            ),
            (
                self.is("counter") && !self.checks.is_empty(),
                "a counter is added to unseen, so it can have no constraint",
            ),
        ];
        mistakes
            .iter()
            .find(|(made, _)| *made)
            .map_or(Ok(()), |(_, message)| Err(self.error(message)))
    }

    fn error(&self, message: &str) -> Error {
        Error::new(self.name.span(), message)
    }

    pub(crate) fn is(&self, flag: &str) -> bool {
        self.flags.iter().any(|given| given == flag)
    }

    pub(crate) fn is_flattened(&self) -> bool {
        self.is("flatten") || self.is("nested")
    }

    pub(crate) fn text(&self) -> String {
        self.name.unraw().to_string()
    }

    fn is_collection(&self) -> bool {
        let named = |name: &&str| self.outermost().is_some_and(|part| part.ident == name);
        ["Vec", "BTreeSet", "BTreeMap"].iter().any(named)
            && !quote::ToTokens::to_token_stream(&self.ty).to_string().ends_with("< u8 >")
    }

    fn outermost(&self) -> Option<&syn::PathSegment> {
        let Type::Path(path) = &self.ty else { return None };
        path.path.segments.last()
    }

    /// The `T` of an `Option<T>`.
    pub(crate) fn optional(&self) -> Option<&syn::GenericArgument> {
        match &self.outermost().filter(|part| part.ident == "Option")?.arguments {
            syn::PathArguments::AngleBracketed(inside) => inside.args.first(),
            _ => None,
        }
    }
}
