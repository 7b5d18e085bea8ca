//! Adding to the number in a column, as the master's own `+` would.

use crate::value::total::Total;
use crate::{Affinity, Column, Error, Input, Result, Type, Value};

/// What `input` adds to `column`.
pub(super) fn amount(column: &Column, input: &Input) -> Result<Value> {
    let ty = match &column.ty {
        Type::Dynamic(Affinity::Numeric | Affinity::Real | Affinity::None) => {
            &Type::Dynamic(Affinity::Numeric)
        }
        number @ (Type::Int | Type::Decimal | Type::Float32 | Type::Float64) => number,
        _ => {
            return Err(column.blame(Error::invalid(format!(
                "its type, {}, cannot be added to",
                column.declared
            ))));
        }
    };

    let amount = input.to_value(ty).map_err(|error| column.blame(error))?;
    match &amount {
        Value::Int(_) => Ok(amount),
        Value::Float(float) if float.is_finite() => Ok(amount),
        Value::Decimal(decimal) if decimal.is_finite() => Ok(amount),
        _ => Err(column.blame(Error::invalid(format!("`{amount}` is no number to add")))),
    }
}

/// `held` and `amount` together, if the column can hold that.
pub(super) fn sum(column: &Column, held: &Value, amount: &Value) -> Result<Value> {
    let refusal =
        |why| column.blame(Error::invalid(format!("cannot add {amount} to `{held}`: {why}")));
    let float = |number: &Value| match number {
        Value::Int(int) => Ok(*int as f64),
        Value::Float(float) => Ok(*float),
        _ => Err(refusal("that is no number")),
    };

    let sum = match (held, amount) {
        (Value::Null, _) => amount.clone(),
        (Value::Int(a), Value::Int(b)) => {
            column.ty.coerce(Value::Int(a + b)).map_err(|_| refusal("the sum is too large"))?
        }
        (Value::Decimal(a), Value::Decimal(b)) => {
            let mut total = Total::default();
            total.add(a);
            total.add(b);
            total.to_decimal()?.into()
        }
        _ => {
            let (a, b) = (float(held)?, float(amount)?);
            match if column.ty == Type::Float32 {
                Value::from_f32(a as f32 + b as f32)
            } else {
                Value::Float(a + b)
            } {
                Value::Float(sum) if a.is_finite() && !sum.is_finite() => {
                    return Err(refusal("the sum is too large"));
                }
                sum => sum,
            }
        }
    };
    column.check_fit(&sum).map(|()| sum)
}
