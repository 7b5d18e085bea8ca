// Two mistakes give two errors, however much the type is used.
extern crate nearcopy_core as nearcopy;

use nearcopy::{Database, Record, Result};
use nearcopy_derive::Storable;

#[derive(Storable)]
#[nearcopy(mny(purchases = Purchase, id = customer_id))]
struct Customer {
    #[nearcopy(kye, automatic)]
    id: i64,
    name: String,
}

#[derive(Storable)]
struct Purchase {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(references = Customer, join = customer)]
    customer_id: i64,
}

async fn rename(database: &Database) -> Result<u64> {
    let customers = database.storage::<Customer>().await?;
    customers.update(Record::with_key(1)?.set(Customer::NAME, "Kim")?).await?;
    customers.at(1).load().await?.purchases(database)?.count().await
}

fn main() {
    let _ = rename;
}
