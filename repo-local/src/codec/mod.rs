//! Byte layouts of keys and rows.

pub(crate) mod key;
pub(crate) mod row;

/// Takes `count` bytes off the front of `input`.
fn take<'a>(input: &mut &'a [u8], count: usize) -> Option<&'a [u8]> {
    input.split_off(..count)
}

/// The 81 bits of a time take this many bytes.
const TIME_BYTES: usize = 11;

fn put_time(at: nearcopy_core::DateTime, out: &mut Vec<u8>) {
    out.extend(&at.to_bits().to_be_bytes()[16 - TIME_BYTES..]);
}

fn take_time(input: &mut &[u8]) -> Option<nearcopy_core::DateTime> {
    let (high, low) = take(input, TIME_BYTES)?.split_last_chunk()?;
    let high = high.iter().fold(0, |bits, byte| bits << 8 | u128::from(*byte));
    nearcopy_core::DateTime::from_bits(high << 64 | u128::from(u64::from_be_bytes(*low)))
}

#[cfg(test)]
mod tests {
    use nearcopy_core::backend::Lent;
    use nearcopy_core::{DateTime, Value};
    use proptest::prelude::*;

    use super::*;

    fn value() -> impl Strategy<Value = Value> {
        let at = (-5000..200_000, 0..=12_u8, 0..=31_u8, 0..86_400_000_000_u64).prop_map(
            |(year, month, day, micros)| DateTime::new(year, month, day, micros).unwrap(),
        );
        let scalar = prop_oneof![
            Just(Value::Null),
            any::<bool>().prop_map(Value::from),
            (-3..3_i64).prop_map(Value::from),
            (i64::MAX - 3000..i64::MAX).prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<u64>().prop_map(Value::from),
            prop::num::f64::ANY.prop_map(Value::from),
            "-?[019]{1,3}(\\.[019]{1,3})?|NaN|-?Infinity"
                .prop_map(|digits| Value::Decimal(digits.parse().unwrap())),
            "[\\x00\\x01aé]{0,4}".prop_map(Value::from),
            prop::collection::vec(prop::sample::select(vec![0_u8, 1, 255]), 0..4)
                .prop_map(Value::from),
            at.clone().prop_map(Value::Date),
            at.clone().prop_map(Value::Timestamp),
            at.prop_map(Value::TimestampTz),
            Just(Value::Json("{}".into())),
        ];
        scalar.prop_recursive(2, 6, 3, |inner| {
            prop::collection::vec(inner, 0..3).prop_map(Value::Array)
        })
    }

    fn encoded(values: &[Value], descending: bool) -> Vec<u8> {
        let mut out = Vec::new();
        values.iter().for_each(|value| key::put(value, descending, &mut out));
        out
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]

        #[test]
        fn keys_sort_as_their_values(a in [value(), value()], b in [value(), value()]) {
            let order = Value::compare_all(&a, &b);
            prop_assert_eq!(encoded(&a, false).cmp(&encoded(&b, false)), order);
            prop_assert_eq!(encoded(&a, true).cmp(&encoded(&b, true)), order.reverse());
        }

        #[test]
        fn keys_read_back_as_equal_values(values in [value(), value()]) {
            let decoded = key::decode(&encoded(&values, false)).unwrap();
            prop_assert!(Value::compare_all(&decoded, &values).is_eq());
        }

        #[test]
        fn rows_read_back_exactly(number: u32, values in prop::collection::vec(value(), 0..6)) {
            let mut bytes = Vec::new();
            row::encode(number, &values, &mut bytes);
            prop_assert_eq!(row::decode(&bytes, 0), Some((number, values)));
        }

        #[test]
        fn a_row_read_over_another_keeps_nothing_of_it(mut before in [value(), value()], values in [value(), value()]) {
            let mut bytes = Vec::new();
            row::encode(7, &values, &mut bytes);
            prop_assert_eq!(row::decode_over(&bytes, &mut before[..1]), None);
            prop_assert_eq!(row::decode_over(&bytes, &mut before), Some(()));
            prop_assert_eq!(before, values);
        }

        #[test]
        fn a_row_is_lent_exactly_unless_it_has_an_array(values in prop::collection::vec(value(), 0..6)) {
            let mut bytes = Vec::new();
            row::encode(7, &values, &mut bytes);
            let mut lent = vec![Lent::Null; values.len()];
            let copies = row::lend(&bytes, 0..lent.len(), &mut lent).map(|()| lent.iter().map(|value| value.to_value().unwrap()).collect());
            let has_array = values.iter().any(|value| value.as_array().is_some());
            prop_assert_eq!(copies, (!has_array).then_some(values));
        }

        #[test]
        fn bytes_that_decode_at_all_decode_to_sound_values(bytes in prop::collection::vec(0..24_u8, 0..30)) {
            for values in key::decode(&bytes).into_iter().chain(row::decode(&bytes, 0).map(|row| row.1)) {
                let mut again = Vec::new();
                row::encode(0, &values, &mut again);
                prop_assert_eq!(row::decode(&again, 0), Some((0, values)));
            }
        }
    }
}
