//! Reading and writing the parts of one large object. [`Lob`](super::Lob) describes each call.

use std::io::SeekFrom;

use crate::large_objects::new_object_number;
use crate::typed::Field;
use crate::{Error, Filter, Key, Query, Result, Transaction, Write};

/// The most bytes of a part.
pub(super) const PART: u64 = 60 << 10;

#[derive(Clone)]
pub(super) struct Object {
    pub(super) parts_table: &'static str,
    /// It has none until it is first written.
    pub(super) number: Option<i64>,
    /// The row that owns it, and the column for its number.
    pub(super) owner: (String, Key, String),
    pub(super) locked: bool,
    pub(super) position: u64,
}

impl Object {
    fn parts(&self) -> Query {
        Query::new(self.parts_table).and(Filter::column("lob").eq(self.number.unwrap_or(0)))
    }

    async fn part(&self, transaction: &dyn Transaction, part: u64) -> Result<Option<Vec<u8>>> {
        let row =
            transaction.get(self.parts().table(), &(self.number.unwrap_or(0), part).into()).await?;
        row.map(|row| Field::load(row.get("bytes")?)).transpose()
    }

    /// Locks the owner by writing to it, which raises its version, and numbers the object.
    async fn claim(&mut self, transaction: &dyn Transaction) -> Result<()> {
        if !self.locked {
            let (table, key, column) = &self.owner;
            let touch = Write::update(table, key.clone()).any_version();
            let held =
                transaction.write(&touch).await?.new.and_then(|row| row.get(column).ok()?.as_i64());
            let number = held.unwrap_or_else(new_object_number);
            if held.is_none() {
                transaction.write(&touch.set(column, number)).await?;
            }
            (self.number, self.locked) = (Some(number), true);
        }
        Ok(())
    }

    async fn change_part(
        &self,
        transaction: &dyn Transaction,
        part: u64,
        change: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let (held, parts, number) =
            (self.part(transaction, part).await?, self.parts(), self.number.unwrap_or(0));
        let write = match held {
            Some(_) => Write::update(parts.table(), (number, part)),
            None => Write::insert(parts.table()).set("lob", number).set("part", part),
        };
        let mut bytes = held.unwrap_or_default();
        change(&mut bytes);
        transaction.write(&write.set("bytes", bytes)).await.map(drop)
    }

    pub(super) async fn length(&self, transaction: &dyn Transaction) -> Result<u64> {
        let last =
            self.parts().order_by(["-lob", "-part"]).limit(1).at_most_one(transaction).await?;
        let Some(last) = last else { return Ok(0) };
        Ok(u64::load(last.get("part")?)?
            .saturating_mul(PART)
            .saturating_add(Vec::<u8>::load(last.get("bytes")?)?.len() as u64))
    }

    pub(super) async fn set_length(
        &mut self,
        transaction: &dyn Transaction,
        length: u64,
    ) -> Result<()> {
        self.claim(transaction).await?;
        self.parts()
            .and(Filter::column("part").ge(length.div_ceil(PART)))
            .delete_in(transaction)
            .await?;
        let Some(last) = length.checked_sub(1) else { return Ok(()) };
        self.change_part(transaction, last / PART, |bytes| {
            bytes.resize((last % PART + 1) as usize, 0)
        })
        .await
    }

    pub(super) async fn seek(
        &mut self,
        transaction: &dyn Transaction,
        to: SeekFrom,
    ) -> Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.length(transaction).await?.checked_add_signed(offset),
        };
        self.position = position
            .filter(|at| *at < 1 << 62)
            .ok_or_else(|| Error::invalid("the position is out of range"))?;
        Ok(self.position)
    }

    pub(super) async fn read(
        &mut self,
        transaction: &dyn Transaction,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let (part, offset) = (self.position / PART, (self.position % PART) as usize);
        let mut bytes = self.part(transaction, part).await?.unwrap_or_default();
        if bytes.len() <= offset {
            // What was never written, short of the end, is zeros.
            bytes.resize(
                self.length(transaction).await?.saturating_sub(part * PART).min(PART) as usize,
                0,
            );
        }
        let available = bytes.get(offset..).unwrap_or_default();
        let count = available.len().min(buffer.len());
        buffer[..count].copy_from_slice(&available[..count]);
        self.position += count as u64;
        Ok(count)
    }

    pub(super) async fn write(&mut self, transaction: &dyn Transaction, data: &[u8]) -> Result<()> {
        let mut rest = data;
        self.claim(transaction).await?;
        while !rest.is_empty() {
            let offset = (self.position % PART) as usize;
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(PART as usize - offset));
            self.change_part(transaction, self.position / PART, |bytes| {
                bytes.resize(bytes.len().max(offset + piece.len()), 0);
                bytes[offset..][..piece.len()].copy_from_slice(piece);
            })
            .await?;
            self.position += piece.len() as u64;
        }
        Ok(())
    }
}
