use std::sync::Arc;

use nearcopy::typed::{Change, Trigger};
use nearcopy::{Error, RepositoryExt, Tx, async_trait};
use parking_lot::Mutex;

use super::*;
use crate::conformance::on_stacks;

on_stacks!(triggers_surround_a_write, listeners_hear_of_what_is_committed);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    fn add(&self, line: String) {
        self.0.lock().push(line);
    }

    fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock()).join(", ")
    }
}

struct Witness(&'static str, Log);

#[async_trait]
impl<S: Storable> Trigger<S> for Witness {
    type State = bool;

    async fn before(&self, _: &Tx<'_>, change: &mut Change<S>) -> Result<bool> {
        self.1.add(format!("{} before {:?}", self.0, change.operation));
        Ok(change.old.is_some())
    }

    async fn after(&self, _: &Tx<'_>, _: &Change<S>, had_row: bool) -> Result<()> {
        self.1.add(format!("{} after {had_row}", self.0));
        Ok(())
    }

    async fn failed(&self, _: &Change<S>, _: bool, error: &Error) {
        self.1.add(format!("{} failed {:?}", self.0, error.kind()));
    }
}

/// Counts a visit for each change of a purchase, and vetoes a cut in its price.
struct Till(Storage<Customer>);

#[async_trait]
impl Trigger<Purchase> for Till {
    type State = ();

    async fn before(&self, transaction: &Tx<'_>, change: &mut Change<Purchase>) -> Result<()> {
        let (old, cents) = (change.old.as_ref().unwrap(), change.record.get(Purchase::CENTS)?);
        self.0.within(transaction).add(old.customer_id, Customer::VISITS, 1).await?;
        if cents < Some(old.cents) {
            Err(ErrorKind::Forbidden.because("no discounts"))
        } else {
            Ok(())
        }
    }
}

async fn triggers_surround_a_write(layers: Layers) {
    let (Shop { customers, purchases, _subject, .. }, log) = (shop(layers).await, Log::default());
    let till = purchases.add_trigger(Till(customers.clone()));
    purchases.add_trigger(Witness("older", log.clone()));
    let newer = purchases.add_trigger(Witness("newer", log.clone()));
    purchases.modify(1, |purchase| purchase.cents += 1).await.unwrap();
    assert_eq!(
        log.take(),
        "newer before Update, older before Update, older after true, newer after true"
    );
    newer.remove();
    assert_eq!(
        kind(purchases.modify(1, |purchase| purchase.cents = 0).await),
        ErrorKind::Forbidden
    );
    assert_eq!(log.take(), "older before Update, older failed Forbidden");
    assert_eq!(customers.load(1).await.unwrap().visits, 1, "a veto undoes what the triggers wrote");

    till.remove();
    customers.add_trigger(Witness("shared", log.clone()));
    customers.insert(&customer("new@example.org", "Rome")).await.unwrap();
    purchases.delete(2).await.unwrap();
    assert_eq!(
        log.take(),
        "shared before Insert, shared after false, older before Delete, older after true"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resync_fires_no_trigger() {
    let (shop, log) = (shop(Layers::Replicated(Kind::Sqlite)).await, Log::default());
    shop.purchases.add_trigger(Witness("any", log.clone()));
    shop._subject.master.sql("UPDATE purchase SET cents = 1");
    let resync =
        shop.database.repository().require::<dyn nearcopy::capability::ResyncCapability>().unwrap();
    assert_eq!(
        (resync.start(Default::default()).unwrap().wait().await.updated, log.take()),
        (3, String::new())
    );
}

async fn listeners_hear_of_what_is_committed(layers: Layers) {
    let (Shop { database, customers, purchases, _subject }, log) =
        (shop(layers).await, Log::default());
    let [created, deleted, moved] = [(); 3].map(|()| log.clone());
    purchases.on_create(move |purchase| created.add(format!("created {}", purchase.cents)));
    purchases.on_delete(move |purchase| deleted.add(format!("deleted {}", purchase.id)));
    purchases
        .on_change("customer.city", move |change| {
            moved.add(format!("{}: {} to {}", change.record.id, change.old, change.new))
        })
        .unwrap();

    let dropped = database.begin().await.unwrap();
    purchases.within(&dropped).delete(1).await.unwrap();
    drop(dropped);
    customers.modify(1, |kim| kim.active = true).await.unwrap();
    customers.modify(1, |kim| kim.city = Some("Rome".into())).await.unwrap();
    customers.delete(2).await.unwrap();
    purchases.insert(&purchase(1, 9)).await.unwrap();
    assert_eq!(log.take(), "1: Oslo to Rome, 2: Oslo to Rome, deleted 3, created 9");
}
