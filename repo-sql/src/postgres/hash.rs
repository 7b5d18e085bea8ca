//! Digests: `hashtextextended` of a row's record text, which is Bob Jenkins' lookup3.
//!
//! PostgreSQL keeps the function stable, since hash partitions depend on it. It does vary with the
//! server's byte order and encoding, so each use begins by checking that both sides agree.

use nearcopy_core::{Column, Result, Type, Value};

use super::native::Native;
use super::text::print_field;
use crate::connection::{Lease, Statement};
use crate::dialect::Hashing;

/// The seed is new for each resync, so two rows that collide once do not do so again.
pub(super) struct TextHash(i64);

impl TextHash {
    pub(super) async fn agreed(lease: &mut Lease) -> Result<Option<Box<dyn Hashing>>> {
        const SAMPLE: &str = "a sample with \u{e9}, of more than two blocks";
        let seed = rand::random_range(1..i64::MAX);
        let asked =
            Statement::with(format!("SELECT hashtextextended($1 COLLATE \"C\", {seed})"), [SAMPLE]);
        let agreed = match lease.one(asked).await {
            Err(error) if error.kind() == nearcopy_core::ErrorKind::Invalid => false,
            answer => answer?.number(0) == Some(lookup3(SAMPLE.as_bytes(), seed as u64) as i64),
        };
        Ok(agreed.then(|| Box::new(Self(seed)) as _))
    }

    /// One for each column. They differ in many bits, or two integers could cancel each other.
    fn seeds(&self) -> impl Iterator<Item = u64> {
        (3..).step_by(2).map(|odd| (self.0 as u64).wrapping_mul(odd) >> 1)
    }
}

/// Printing a record is slow, so integers, `text` and `varchar` are hashed one by one, each with a
/// seed of its own. Together they make the seed for the record of the other columns.
fn is_hashed_alone(column: &Column) -> bool {
    column.ty == Type::Int
        || (column.ty == Type::Text && matches!(Native::of(column).oid, 25 | 1043))
}

impl Hashing for TextHash {
    fn expression(&self, columns: &[&Column], prefix: &str) -> String {
        let (mut fields, mut seed) = (Vec::new(), format!("{}::int8", self.0));
        for (column, own) in columns.iter().zip(self.seeds()) {
            let name = format!("{prefix}\"{}\"", column.name.replace('"', "\"\""));
            match column.ty {
                // As a seed an integer counts whole, while `hashint8extended` folds it to 32 bits.
                Type::Int => {
                    seed += &format!(" # coalesce(hashint4extended(0, {name} # {own}::int8), 0)")
                }
                _ if is_hashed_alone(column) => {
                    seed +=
                        &format!(" # coalesce(hashtextextended({name} COLLATE \"C\", {own}), 0)")
                }
                Type::Float32 => fields.push(format!("float4send({name})")),
                Type::Float64 => fields.push(format!("float8send({name})")),
                _ => fields.push(name),
            }
        }
        format!("hashtextextended(ROW({})::text COLLATE \"C\", {seed})", fields.join(", "))
    }

    fn hash(&self, values: &mut dyn Iterator<Item = (&Column, &Value)>) -> u64 {
        let (mut text, mut seed) = (String::with_capacity(256), self.0 as u64);
        for ((column, value), own) in values.zip(self.seeds()) {
            if is_hashed_alone(column) {
                seed ^= match value {
                    Value::Int(int) => lookup3(&[0; 4], *int as u64 ^ own),
                    Value::Text(text) => lookup3(text.as_bytes(), own),
                    _ => 0,
                };
                continue;
            }
            text.push(if text.is_empty() { '(' } else { ',' });
            match (value, &column.ty) {
                (Value::Float(float), Type::Float32) => {
                    print_field(&(*float as f32).to_be_bytes().as_slice().into(), &mut text)
                }
                (Value::Float(float), _) => {
                    print_field(&float.to_be_bytes().as_slice().into(), &mut text)
                }
                _ => print_field(value, &mut text),
            }
        }
        text += if text.is_empty() { "()" } else { ")" };
        lookup3(text.as_bytes(), seed)
    }
}

fn lookup3(bytes: &[u8], seed: u64) -> u64 {
    let add = |state: &mut [u32; 3], words: [u32; 3]| {
        (0..3).for_each(|at| state[at] = state[at].wrapping_add(words[at]))
    };
    let words = |block: &[u8; 12]| [0, 1, 2].map(|at| u32::from_le_bytes(block.as_chunks().0[at]));
    let mix = |state: &mut [u32; 3]| {
        for (step, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
            let (x, y, z) = (step % 3, (step + 1) % 3, (step + 2) % 3);
            state[x] = state[x].wrapping_sub(state[z]) ^ state[z].rotate_left(turn);
            state[z] = state[z].wrapping_add(state[y]);
        }
    };
    let mut state = [0x9E37_79B9_u32.wrapping_add(bytes.len() as u32).wrapping_add(3_923_095); 3];
    add(&mut state, [(seed >> 32) as u32, seed as u32, 0]);
    mix(&mut state);
    let (blocks, rest) = bytes.as_chunks();
    for block in blocks {
        add(&mut state, words(block));
        mix(&mut state);
    }
    let mut last = [0; 12];
    last[..rest.len()].copy_from_slice(rest);
    let [a, b, c] = words(&last);
    add(&mut state, [a, b, c << 8]);
    for (step, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (x, y) = ((step + 2) % 3, (step + 1) % 3);
        state[x] = (state[x] ^ state[y]).wrapping_sub(state[y].rotate_left(turn));
    }
    u64::from(state[1]) << 32 | u64::from(state[2])
}
