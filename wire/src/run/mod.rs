//! Running a plan on one snapshot of the copy.
//!
//! The whole result is made before any of it is sent. So at any doubt the statement can still go to
//! the master, and the client is none the wiser.

mod evaluate;
mod groups;
mod scans;
mod select;

use std::ops::ControlFlow;

use bytes::BufMut;
use nearcopy_core::Value;
use nearcopy_core::backend::{Pattern, Snapshot};

use crate::plan::{Plan, Slot, Term};
use crate::protocol::put_message;
use crate::protocol::request::Formats;
use crate::reason::{Cause, Reason};
use crate::sql::Literal;
use crate::types::Style;

/// Whether more rows are wanted.
type Flow = Result<ControlFlow<()>, Reason>;
/// Takes the row that is in the frame.
type Consumer<'c, 'a> = &'c mut (dyn FnMut(&mut Machine<'a>) -> Flow + Send);

/// How much a run may do.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    /// The rows and index entries that it examines.
    pub(crate) rows: u64,
    /// Those of its result, and of what it sorts and groups.
    pub(crate) bytes: usize,
}

/// A plan with its values.
pub(crate) struct Request<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) text: &'a str,
    pub(crate) literals: &'a [Literal],
    pub(crate) parameters: &'a [Value],
    pub(crate) formats: &'a Formats,
    pub(crate) style: &'a Style,
}

/// DataRow messages.
#[derive(Default)]
pub(crate) struct Rows {
    pub(crate) bytes: Vec<u8>,
    pub(crate) count: usize,
}

/// Fails unless each literal is a value of its type. The master tells that as soon as it parses them.
pub(crate) fn check_literals(
    plan: &Plan,
    text: &str,
    literals: &[Literal],
    style: &Style,
) -> Result<(), Reason> {
    for constant in &plan.constants {
        if let Term::Convert(inner, conversion) = &constant.term
            && let Term::Literal(place) = **inner
        {
            conversion.apply(&literal(text, literals, place)?, style)?;
        }
    }
    Ok(())
}

fn literal(text: &str, literals: &[Literal], place: usize) -> Result<Value, Reason> {
    let value = literals.get(place).and_then(|literal| literal.value(text));
    Ok(value.ok_or_else(|| Cause::Value.about("a string with escapes"))?.into_owned().into())
}

/// The snapshot must allow its rows already.
pub(crate) fn run(
    request: &Request<'_>,
    snapshot: &dyn Snapshot,
    max_bytes: usize,
) -> Result<Rows, Reason> {
    let Request { plan, formats, style, .. } = *request;
    let frame = vec![Value::Null; plan.slots];
    let mut machine = Machine { request, snapshot, frame, patterns: Vec::new(), room: max_bytes };
    machine.compute_constants()?;

    let mut rows = Rows { bytes: Vec::with_capacity(256), count: 0 };
    let mut encode = |machine: &mut Machine<'_>| {
        let before = rows.bytes.len();
        put_message(&mut rows.bytes, b'D', |body| {
            body.put_u16(plan.columns.len() as u16);
            let mut columns = plan.columns.iter().zip(&plan.select.outputs).enumerate();
            columns.try_for_each(|(place, (ty, slot))| {
                ty.put(&machine.frame[*slot], formats.at(place), style, body)
            })
        })?;
        rows.count += 1;
        machine.hold(rows.bytes.len() - before).map(ControlFlow::Continue)
    };
    _ = machine.select(&plan.select, &mut encode)?;
    Ok(rows)
}

struct Machine<'a> {
    request: &'a Request<'a>,
    snapshot: &'a dyn Snapshot,
    frame: Vec<Value>,
    /// Those of LIKE that are not null.
    patterns: Vec<(Slot, Pattern)>,
    /// The bytes that it may still hold.
    room: usize,
}

impl Machine<'_> {
    fn hold(&mut self, bytes: usize) -> Result<(), Reason> {
        self.room = self.room.checked_sub(bytes).ok_or(Cause::Large)?;
        Ok(())
    }

    fn copy_of(&self, slots: &[Slot]) -> Vec<Value> {
        slots.iter().map(|slot| self.frame[*slot].clone()).collect()
    }

    fn restore(&mut self, slots: &[Slot], values: Vec<Value>) {
        slots.iter().zip(values).for_each(|(slot, value)| self.frame[*slot] = value);
    }
}

fn weight(values: &[Value]) -> usize {
    values.iter().map(Value::weight).sum()
}

/// Of values that are equal and print differently, the master shows whichever its plan meets first.
fn unlike_equals() -> Reason {
    Cause::Value.about("equal values that print differently, such as 1.0 and 1.00")
}
