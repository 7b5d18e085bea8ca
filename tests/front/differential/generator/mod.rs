//! Random SELECTs whose results do not depend on the master's plan.
//!
//! Most keep to what the front answers itself, and the rest stray from it in a place or two.

mod conditions;
mod scope;
mod select;
mod spelling;
mod strays;
mod subqueries;
mod values;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::pair::Order;
use super::schema::Schema;

pub(super) struct Statement {
    pub(super) text: String,
    pub(super) parameters: Vec<Parameter>,
    pub(super) order: Order,
}

#[derive(Debug)]
pub(super) struct Parameter {
    /// The name of the type that Parse gives it.
    pub(super) declared: Option<String>,
    pub(super) value: Option<String>,
}

/// A statement that is being written.
struct Draft<'a> {
    schema: &'a Schema,
    /// Makes every choice but that of values.
    shape: StdRng,
    values: StdRng,
    may_stray: bool,
    /// The share of values that are parameters, and the share of those with a declared type.
    parameter_share: f64,
    declared_share: f64,
    parameters: Vec<Parameter>,
    aliases_given: usize,
}

/// Statements with the same `shape` seed differ only in their values, and in spelling.
pub(super) fn statement(schema: &Schema, shape: u64, values: u64) -> Statement {
    let mut shape = StdRng::seed_from_u64(shape);
    let mut draft = Draft {
        schema,
        may_stray: shape.random_bool(0.25),
        parameter_share: *[0.0, 0.0, 0.7, 1.0].choose(&mut shape).unwrap(),
        declared_share: *[0.0, 0.5, 1.0].choose(&mut shape).unwrap(),
        shape,
        values: StdRng::seed_from_u64(values),
        parameters: Vec::new(),
        aliases_given: 0,
    };
    let (text, order) = draft.select();
    Statement { text: draft.respell(&text), parameters: draft.parameters, order }
}

impl Draft<'_> {
    fn chance(&mut self, probability: f64) -> bool {
        self.shape.random_bool(probability)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.shape.random_range(0..bound)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.shape).unwrap()
    }

    /// `text`, or else nothing.
    fn maybe(&mut self, probability: f64, text: &'static str) -> &'static str {
        if self.chance(probability) { text } else { "" }
    }

    /// From one to `most` items.
    fn several<T>(&mut self, most: usize, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..=self.below(most)).map(|_| item(self)).collect()
    }

    /// Whether to leave, at this place, what the front is meant to answer.
    fn strays(&mut self, probability: f64) -> bool {
        self.may_stray && self.chance(probability)
    }
}
