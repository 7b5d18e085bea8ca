//! Set operations on sorted streams.

use std::cmp::Ordering;
use std::future::ready;

use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::Result;

/// Which of two streams an item came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Side<T> {
    /// Only the left has it.
    Left(T),
    /// Only the right has it.
    Right(T),
    /// Both have an item at this place.
    Both(T, T),
}

/// Every item of both streams in order, paired where `compare` finds them equal.
pub fn merge_join<T>(
    left: impl Stream<Item = Result<T>>,
    right: impl Stream<Item = Result<T>>,
    compare: impl Fn(&T, &T) -> Ordering,
) -> impl Stream<Item = Result<Side<T>>> {
    use std::task::{Poll, ready};
    let (mut left, mut right) = (Box::pin(left.fuse()), Box::pin(right.fuse()));
    let (mut next_left, mut next_right) = (None, None);
    stream::poll_fn(move |context| {
        if next_left.is_none() {
            next_left = ready!(left.poll_next_unpin(context)).transpose()?;
        }
        if next_right.is_none() {
            next_right = ready!(right.poll_next_unpin(context)).transpose()?;
        }
        Poll::Ready(Some(Ok(match (next_left.take(), next_right.take()) {
            (None, None) => return Poll::Ready(None),
            (Some(a), None) => Side::Left(a),
            (None, Some(b)) => Side::Right(b),
            (Some(a), Some(b)) => match compare(&a, &b) {
                Ordering::Equal => Side::Both(a, b),
                Ordering::Less => {
                    next_right = Some(b);
                    Side::Left(a)
                }
                Ordering::Greater => {
                    next_left = Some(a);
                    Side::Right(b)
                }
            },
        })))
    })
}

macro_rules! set_operation {
    ($(#[$doc:meta])* $name:ident -> $item:ty, $side:ident => $pick:expr) => {
        $(#[$doc])*
        pub fn $name<T>(
            left: impl Stream<Item = Result<T>>,
            right: impl Stream<Item = Result<T>>,
            compare: impl Fn(&T, &T) -> Ordering,
        ) -> impl Stream<Item = Result<$item>> {
            merge_join(left, right, compare).try_filter_map(|$side| ready(Ok($pick)))
        }
    };
}

set_operation! {
    /// The items of either stream; of two equal ones, the left.
    union -> T, side => match side {
        Side::Left(item) | Side::Right(item) | Side::Both(item, _) => Some(item),
    }
}

set_operation! {
    /// The left stream's items that the right has too.
    intersection -> T, side => if let Side::Both(item, _) = side { Some(item) } else { None }
}

set_operation! {
    /// The left stream's items that the right lacks.
    difference -> T, side => if let Side::Left(item) = side { Some(item) } else { None }
}

set_operation! {
    /// The items that only one stream has, each with its side.
    symmetric_difference -> Side<T>, side => Some(side).filter(|s| !matches!(s, Side::Both(..)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn set_operations_agree_with_their_names() {
        let left = || stream::iter([1, 2, 4, 7].map(Ok));
        let right = || stream::iter([2, 3, 7, 9].map(Ok));
        let all: Vec<_> = union(left(), right(), i32::cmp).try_collect().await.unwrap();
        assert_eq!(all, [1, 2, 3, 4, 7, 9]);
        let both: Vec<_> = intersection(left(), right(), i32::cmp).try_collect().await.unwrap();
        assert_eq!(both, [2, 7]);
        let only: Vec<_> = difference(left(), right(), i32::cmp).try_collect().await.unwrap();
        assert_eq!(only, [1, 4]);
        let sides = symmetric_difference(left(), right(), i32::cmp);
        let sides: Vec<_> = sides.try_collect().await.unwrap();
        assert_eq!(sides, [Side::Left(1), Side::Right(3), Side::Left(4), Side::Right(9)]);
    }

    #[tokio::test]
    async fn an_error_is_not_taken_for_the_end_of_a_stream() {
        let broken = stream::iter([Ok(1), Err(crate::Error::invalid("broken"))]);
        let result = difference(stream::iter([1, 2].map(Ok)), broken, i32::cmp);
        assert!(result.try_collect::<Vec<_>>().await.is_err());
    }
}
