//! Dividing keys among statements.

use nearcopy_core::Key;

/// SQLite's limit on nesting sets this.
const MAX_KEYS: usize = 500;
/// MySQL spells a byte in two, and refuses a statement past `max_allowed_packet`.
const MAX_BYTES: usize = 256 << 10;

/// `keys`, in runs that each fit one statement.
pub(crate) fn key_batches(mut keys: &[Key]) -> impl Iterator<Item = &[Key]> {
    std::iter::from_fn(move || {
        let mut weight = 0;
        let fitting = keys.iter().take(MAX_KEYS).take_while(|key| {
            weight += key.weight();
            weight <= MAX_BYTES
        });
        keys.split_off(..fitting.count().max(1))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_bounded_in_keys_and_in_bytes() {
        let sizes = |count, length| {
            let keys = vec![Key::from("x".repeat(length)); count];
            Vec::from_iter(key_batches(&keys).map(<[Key]>::len))
        };
        assert_eq!(sizes(0, 1), [0; 0]);
        assert_eq!(sizes(1001, 1), [500, 500, 1]);
        assert_eq!(sizes(5, 100_000), [2, 2, 1]);
        assert_eq!(sizes(2, MAX_BYTES), [1, 1]);
    }
}
