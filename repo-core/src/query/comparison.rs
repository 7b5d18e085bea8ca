//! What one comparison of a filter means for a column.

use std::cmp::Ordering;

use super::expr::{Comparison, Expr, Field, Test};
use super::lens::Lens;
use super::pattern::Pattern;
use crate::backend::Ranking;
use crate::filter::Operator;
use crate::{Affinity, Case, Column, Error, ErrorKind, Input, Members, Result, Type, Value};

const MAX_LIST: usize = 10_000;

/// The condition that a comparison of `field`, whose values are those of `column`, is `wanted`.
pub(super) fn compare(
    field: Field,
    column: &Column,
    operator: Operator,
    input: &Input,
    wanted: bool,
) -> Result<Expr> {
    let subject = Subject { field, column };
    let range =
        |comparison, opposite| subject.range(if wanted { comparison } else { opposite }, input);
    let text = || input.to_value(&Type::Text).map_err(|error| column.blame(error));

    match operator {
        Operator::Eq | Operator::Ne => {
            let wanted = wanted == (operator == Operator::Eq);
            match column.parse(input)? {
                Value::Null => Ok(subject.test(Test::Null(wanted))),
                value => subject.among(vec![value], wanted),
            }
        }
        Operator::Refers => Ok(match column.parse(input) {
            Ok(Value::Null) | Err(_) => Expr::Const(false),
            Ok(value) => subject.test(Test::one_of(column, vec![value], !wanted)),
        }),
        Operator::In => {
            let values = input.to_list(&column.ty).map_err(|error| column.blame(error))?;
            in_list(values, wanted, |values| subject.among(values, wanted))
        }
        Operator::StartsWith if !matches!(column.ty, Type::Text | Type::Dynamic(_)) => {
            Err(unfaithful(column, "tested with starts_with"))
        }
        Operator::StartsWith => Ok(match text()? {
            Value::Text(prefix) => subject.test(Test::StartsWith(prefix, wanted)),
            _ => Expr::Const(false),
        }),
        Operator::Like | Operator::Ilike if !holds_text(column) => {
            Err(unfaithful(column, "matched with like or ilike"))
        }
        Operator::Like | Operator::Ilike => {
            let Value::Text(text) = text()? else { return Ok(Expr::Const(false)) };
            let pattern = Pattern::new(&text, column, operator == Operator::Ilike);
            Ok(subject.test(Test::Like(pattern.map_err(|error| column.blame(error))?, wanted)))
        }
        Operator::Contains => subject.contains(Members::Values, input, wanted),
        Operator::HasKey => subject.contains(Members::Keys, input, wanted),
        Operator::Lt => range(Comparison::Lt, Comparison::Ge),
        Operator::Le => range(Comparison::Le, Comparison::Gt),
        Operator::Gt => range(Comparison::Gt, Comparison::Le),
        Operator::Ge => range(Comparison::Ge, Comparison::Lt),
    }
}

/// `IN`, or unless it is `wanted` `NOT IN`. `among` gets the values but null, if they decide it.
pub(super) fn in_list(
    mut values: Vec<Value>,
    wanted: bool,
    among: impl FnOnce(Vec<Value>) -> Result<Expr>,
) -> Result<Expr> {
    let listed = values.len();
    if listed > MAX_LIST {
        return Err(ErrorKind::TooLarge.because(format!("`in` takes at most {MAX_LIST} values")));
    }
    values.retain(|value| !value.is_null());
    match (values.len(), wanted) {
        (count, false) if count < listed => Ok(Expr::Const(false)),
        (0, _) => Ok(Expr::Const(!wanted)),
        _ => among(values),
    }
}

/// The left side of a comparison.
struct Subject<'a> {
    field: Field,
    column: &'a Column,
}

impl Subject<'_> {
    fn test(&self, test: Test) -> Expr {
        Expr::Test(self.field.clone(), test)
    }

    fn test_rank(&self, test: Test) -> Expr {
        Expr::Test(Field { lens: Lens::ranks(self.column), ..self.field.clone() }, test)
    }

    fn rank(&self, ranking: &Ranking, value: &Value) -> Result<Value> {
        let refusal = |why: &str| {
            self.column.blame(Error::invalid(format!("`{:.60}` {why}", value.to_string())))
        };
        if let Some(doubt) = value.as_str().and_then(|text| ranking.doubt(text, self.column.scale))
        {
            return Err(refusal(doubt));
        }
        let rank = value.as_str().and_then(|text| ranking.rank(text));
        rank.ok_or_else(|| refusal(&format!("is not {}", ranking.describe())))
    }

    fn among(&self, values: Vec<Value>, wanted: bool) -> Result<Expr> {
        let column = self.column;
        let ranking = match &column.ranking {
            _ if column.ty.has_equality() => {
                return Ok(self.test(Test::one_of(column, values, !wanted)));
            }
            Some(ranking) => ranking,
            None => {
                return Err(unfaithful(
                    column,
                    if column.ty == Type::Json {
                        "compared, except with null or by a path into it"
                    } else {
                        "compared, except with null"
                    },
                ));
            }
        };

        // An index has the texts, so those are sought if they can be listed.
        let ranks =
            values.iter().map(|value| self.rank(ranking, value)).collect::<Result<Vec<_>>>()?;
        let spellings: Option<Vec<_>> =
            ranks.iter().map(|rank| ranking.spellings(rank, column.scale)).collect();
        let Some(mut spellings) = spellings.map(|spellings| spellings.concat()) else {
            return Ok(self.test_rank(Test::one_of(column, ranks, !wanted)));
        };
        spellings.sort_unstable();
        spellings.dedup();
        Ok(self.test(Test::In {
            values: ranks.iter().map(|rank| ranking.spell(rank).into()).collect(),
            folded: spellings.into_iter().map(Value::Text).collect(),
            negated: !wanted,
        }))
    }

    fn range(&self, comparison: Comparison, input: &Input) -> Result<Expr> {
        if !self.column.has_order() {
            return Err(unfaithful(self.column, "ordered"));
        }
        Ok(match (self.column.parse(input)?, &self.column.ranking) {
            (Value::Null, _) => Expr::Const(false),
            (bound, None) => self.test(Test::Compare(comparison, bound)),
            (bound, Some(Ranking::SortedLabels(labels))) => {
                let mut passing = Vec::new();
                for label in labels.iter().map(String::as_str).chain([""]).map(Value::from) {
                    passing.extend(
                        comparison.holds(collate(self.column, &label, &bound)?).then_some(label),
                    );
                }
                in_list(passing, true, |labels| self.among(labels, true))?
            }
            (bound, Some(ranking)) => {
                self.test_rank(Test::Compare(comparison, self.rank(ranking, &bound)?))
            }
        })
    }

    fn contains(&self, members: Members, input: &Input, wanted: bool) -> Result<Expr> {
        let ty = self.column.ty.member(members).filter(|ty| ty.has_equality());
        let ty = ty.ok_or_else(|| unfaithful(self.column, "searched for such a member"))?;
        Ok(match input.to_value(ty).map_err(|error| self.column.blame(error))? {
            Value::Null => Expr::Const(false),
            member => self.test(Test::Contains(members, member, wanted)),
        })
    }
}

/// The order of two of MySQL's labels as text, where its collations agree on that.
pub(super) fn collate(column: &Column, a: &Value, b: &Value) -> Result<Ordering> {
    let folded = [a, b].map(|label| column.collation.fold(label).to_string());
    let lowered = folded.each_ref().map(|text| text.to_ascii_lowercase());
    let order = folded[0].cmp(&folded[1]);

    // All put a space before digits, and those before letters.
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || letter == ' ';
    let difference = lowered[0].chars().zip(lowered[1].chars()).find(|(a, b)| a != b);
    let is_agreed = difference.is_none_or(|(a, b)| is_plain(a) && is_plain(b))
        && (column.collation.case != Case::Sensitive || order == lowered[0].cmp(&lowered[1]));
    let unknown = || {
        format!("the master compares `{a}` and `{b}` by its collation, which cannot be followed")
    };
    is_agreed.then_some(order).ok_or_else(|| column.blame(Error::invalid(unknown())))
}

/// SQLite keeps dates and JSON as text in columns that it takes for numeric.
fn holds_text(column: &Column) -> bool {
    matches!(
        column.ty,
        Type::Text | Type::Dynamic(Affinity::Text | Affinity::Numeric | Affinity::None)
    )
}

pub(super) fn unfaithful(column: &Column, what: &str) -> Error {
    column.blame(Error::invalid(format!("its type, {}, cannot be {what}", column.declared)))
}
