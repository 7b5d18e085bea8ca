//! What a store offers for keeping the receipts of commands that must run only once.

use async_trait::async_trait;

use crate::Result;
use crate::backend::Handle;

/// The hash of an idempotency key and its owner.
pub type ReceiptName = [u8; 32];

/// Records by name, which expire.
#[async_trait]
pub trait ReceiptCapability: Send + Sync {
    /// Waits until nobody else holds a claim to `name`.
    async fn claim(&self, name: ReceiptName) -> Handle;

    /// The record, unless it has expired.
    async fn load(&self, name: ReceiptName) -> Result<Option<Vec<u8>>>;

    /// Stores a record so that it survives a power cut, or fails if there is no room.
    async fn add(&self, name: ReceiptName, record: Vec<u8>) -> Result<()>;

    /// Replaces a record with one of about its size, or removes it. A power cut may undo that.
    async fn amend(&self, name: ReceiptName, record: Option<Vec<u8>>) -> Result<()>;
}
