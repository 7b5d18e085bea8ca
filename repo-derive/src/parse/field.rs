//! One field and its options.

use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{
    Error, Expr, GenericArgument, Ident, LitStr, PathArguments, Result, Token, Type, Visibility,
};

use super::options::{FIELD, unknown, value};

const ROLES: [&str; 4] = ["version", "automatic", "counter", "sequence"];
const LIST_OPTIONS: [&str; 6] = ["flatten", "nested", "column", "default", "length", "check"];
const ON_DELETE: [&str; 3] = ["restrict", "cascade", "nullify"];

pub(crate) struct Field {
    pub(crate) name: Ident,
    pub(crate) visibility: Visibility,
    pub(crate) ty: Type,
    pub(crate) options: Options,
}

#[derive(Default)]
pub(crate) struct Options {
    /// The name of each.
    given: Vec<String>,
    pub(crate) aliases: Vec<LitStr>,
    pub(crate) sequence: Option<LitStr>,
    pub(crate) adapter: Option<Expr>,
    pub(crate) default: Option<Expr>,
    pub(crate) references: Option<Type>,
    pub(crate) on_delete: Option<Ident>,
    pub(super) join: Option<Ident>,
    /// The constraints, each by the name of its option.
    pub(crate) checks: Vec<(String, Expr)>,
}

impl Options {
    fn read(&mut self, name: &str, input: ParseStream<'_>) -> Result<()> {
        self.given.push(name.to_owned());
        match name {
            "column" => self.aliases.push(value(input)?),
            "sequence" => self.sequence = Some(value(input)?),
            "with" => self.adapter = Some(value(input)?),
            "default" if input.peek(Token![=]) => self.default = Some(value(input)?),
            "default" => self.default = Some(syn::parse_quote!(::std::default::Default::default())),
            "references" => self.references = Some(value(input)?),
            "on_delete" => self.on_delete = Some(value(input)?),
            "join" => self.join = Some(value(input)?),
            "length" | "range" | "one_of" | "none_of" | "check" => {
                self.checks.push((name.to_owned(), value(input)?))
            }
            _ => {}
        }
        Ok(())
    }
}

impl Field {
    pub(super) fn parse(name: &Ident, field: &syn::Field, mistakes: &mut Vec<Error>) -> Self {
        let mut options = Options::default();
        let unreadable = FIELD.read(&field.attrs, |name, input| options.read(name, input));
        let this = Self {
            name: name.clone(),
            visibility: field.vis.clone(),
            ty: field.ty.clone(),
            options,
        };
        match unreadable.is_empty() {
            true => mistakes.extend(this.check().err()),
            false => mistakes.extend(unreadable),
        }
        this
    }

    /// Refuses options that do not go together.
    fn check(&self) -> Result<()> {
        let Options { given, on_delete, checks, .. } = &self.options;
        let require = |holds: bool, advice| if holds { Ok(()) } else { Err(self.error(advice)) };

        require(
            !self.is_flattened() || given.len() == 1,
            "put the options of a flattened field inside its struct",
        )?;
        let is_among = |allowed: &[&str]| given.iter().all(|it| allowed.contains(&it.as_str()));
        require(
            self.items().is_none() || is_among(&LIST_OPTIONS),
            "a list of structs takes only column, default, length and check",
        )?;
        require(
            !self.is("skip") || is_among(&["skip", "default"]),
            "a skipped field takes only a default",
        )?;
        require(
            ROLES.iter().filter(|role| self.is(role)).count() <= 1,
            "a field can be only one of version, automatic, counter and sequence",
        )?;
        require(
            !self.is("descending") || self.is("key"),
            "`descending` needs `key`; for an index, write index(-field) on the struct",
        )?;
        require(
            !self.is("counter") || checks.is_empty(),
            "a counter is added to unseen, so it can have no constraint",
        )?;
        require(
            self.is("references") || !(self.is("on_delete") || self.is("join")),
            "this needs `references = Type`",
        )?;

        match on_delete {
            Some(action) if ON_DELETE.iter().all(|known| action != known) => {
                Err(unknown("action", action, &ON_DELETE))
            }
            Some(action) if action == "nullify" => require(
                self.optional().is_some() || self.is_collection(),
                "only an Option or a collection can be nullified",
            ),
            _ => Ok(()),
        }
    }

    pub(super) fn error(&self, message: &str) -> Error {
        Error::new(self.name.span(), message)
    }

    pub(crate) fn is(&self, option: &str) -> bool {
        self.options.given.iter().any(|given| given == option)
    }

    /// Whether it is the columns of another struct.
    pub(crate) fn is_flattened(&self) -> bool {
        self.is_embedded() && self.items().is_none()
    }

    fn is_embedded(&self) -> bool {
        self.is("flatten") || self.is("nested")
    }

    /// The `T` of a `Vec<T>` of embedded structs, which may be optional.
    pub(crate) fn items(&self) -> Option<&Type> {
        inside("Vec", self.optional().unwrap_or(&self.ty)).filter(|_| self.is_embedded())
    }

    /// Whether it is stored as one column.
    pub(crate) fn is_column(&self) -> bool {
        !self.is_flattened() && !self.is("skip")
    }

    pub(crate) fn text(&self) -> String {
        self.name.unraw().to_string()
    }

    pub(super) fn is_collection(&self) -> bool {
        let is_byte = |ty: &Type| matches!(bare(ty), Type::Path(path) if path.path.is_ident("u8"));
        let first_argument = |name| inside(name, &self.ty);
        ["Vec", "BTreeSet", "BTreeMap"]
            .into_iter()
            .filter_map(first_argument)
            .any(|ty| !is_byte(ty))
    }

    /// The `T` of an `Option<T>`.
    pub(crate) fn optional(&self) -> Option<&Type> {
        inside("Option", &self.ty)
    }
}

/// Without parentheses, and the invisible ones that `macro_rules!` puts around a `$ty`.
fn bare(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare(&group.elem),
        Type::Paren(paren) => bare(&paren.elem),
        ty => ty,
    }
}

/// The first argument of `ty`, if that is the generic type with this `name`.
fn inside<'a>(name: &str, ty: &'a Type) -> Option<&'a Type> {
    let Type::Path(path) = bare(ty) else { return None };
    let last = path.path.segments.last().filter(|last| last.ident == name)?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    match arguments.args.first()? {
        GenericArgument::Type(ty) => Some(ty),
        _ => None,
    }
}
