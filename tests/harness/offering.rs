//! A layer that answers for one capability, and passes everything else on.

use std::sync::Arc;

use nearcopy::capability::Request;
use nearcopy::{Repository, Result, Transaction, TransactionOptions, async_trait, forward_reads};

pub(crate) struct Offering {
    inner: Box<dyn Repository>,
    offer: Box<dyn Fn(&mut Request) + Send + Sync>,
}

impl Offering {
    /// `inner`, with `capability` in place of its own. With none, it is `inner` as it is.
    pub(crate) fn new<C>(inner: impl Repository, capability: Option<Arc<C>>) -> Self
    where
        C: ?Sized + Send + Sync + 'static,
    {
        let offer = move |request: &mut Request| {
            if let Some(capability) = &capability {
                request.offer(capability.clone());
            }
        };
        Self { inner: Box::new(inner), offer: Box::new(offer) }
    }
}

forward_reads!(Offering, inner);

#[async_trait]
impl Repository for Offering {
    async fn begin(&self, options: TransactionOptions) -> Result<Box<dyn Transaction>> {
        self.inner.begin(options).await
    }

    fn provide(&self, request: &mut Request) {
        (self.offer)(request);
        self.inner.provide(request);
    }
}
