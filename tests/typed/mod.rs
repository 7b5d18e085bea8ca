//! Typed storage, on every stack.

mod adapters;
mod binding;
mod checked;
mod collections;
mod defaults;
mod derive;
mod embedded;
mod large_objects;
mod late_binding;
mod lost_updates;
mod maps;
mod opening;
mod positions;
mod records;
mod refusals;
mod times;
mod transactions;
mod triggers;

use nearcopy::typed::adapter::Flag;
use nearcopy::typed::{Blob, Clob};
use nearcopy::{Database, ErrorKind, Result, Storable, Storage};

use crate::conformance::{Layers, Subject};
use crate::harness::Kind;

#[derive(Clone, Debug, Default, PartialEq, Storable)]
#[nearcopy(many(purchases = Purchase, id = customer_id))]
struct Customer {
    #[nearcopy(key, automatic)]
    id: i64,
    #[nearcopy(unique, length = 3..=40)]
    email: String,
    #[nearcopy(index, none_of = ["nowhere"])]
    city: Option<String>,
    #[nearcopy(with = Flag::YES_NO)]
    active: bool,
    #[nearcopy(counter)]
    visits: i64,
    #[nearcopy(version)]
    version: i32,
}

#[derive(Clone, Debug, Default, PartialEq, Storable)]
struct Purchase {
    #[nearcopy(key, sequence = "purchase_ids")]
    id: i64,
    #[nearcopy(references = Customer, on_delete = cascade, join = customer)]
    customer_id: i64,
    #[nearcopy(range = 0..)]
    cents: i32,
    scan: Blob,
    remark: Clob,
}

struct Shop {
    database: Database,
    customers: Storage<Customer>,
    purchases: Storage<Purchase>,
    _subject: Subject,
}

fn customer(email: &str, city: &str) -> Customer {
    Customer { email: email.into(), city: Some(city.into()), ..Customer::default() }
}

fn purchase(customer_id: i64, cents: i32) -> Purchase {
    Purchase { customer_id, cents, ..Purchase::default() }
}

/// Kim in Oslo with purchases 1 and 2, and Lee in Lima with purchase 3.
async fn shop(layers: Layers) -> Shop {
    let own = match layers.master() {
        Some(kind) if kind.is_postgres() => {
            "bytes bytea, PRIMARY KEY (lob, part)); CREATE SEQUENCE purchase_ids"
        }
        _ => {
            "bytes blob, PRIMARY KEY (lob, part)); CREATE TABLE nearcopy_sequences (name varchar(99) PRIMARY KEY, value bigint)"
        }
    };
    let schema = format!(
        "CREATE TABLE customer (id AUTO, email WORDS NOT NULL UNIQUE, city WORDS, active char(1) NOT NULL, visits bigint NOT NULL, version integer NOT NULL);
        CREATE TABLE purchase (id bigint PRIMARY KEY, customer_id integer NOT NULL REFERENCES customer (id) ON DELETE CASCADE, cents integer NOT NULL, scan bigint, remark bigint);
        CREATE TABLE nearcopy_lob (lob bigint NOT NULL, part bigint NOT NULL, {own}"
    );
    let subject = Subject::new(layers, &schema, Vec::new()).await;
    let database = Database::new(subject.repository.clone());
    let (customers, purchases) =
        (database.storage().await.unwrap(), database.storage().await.unwrap());
    for row in [customer("kim@example.org", "Oslo"), customer("lee@example.org", "Lima")] {
        customers.insert(&row).await.unwrap();
    }
    for row in [purchase(1, 500), purchase(1, 100), purchase(2, 300)] {
        purchases.insert(&row).await.unwrap();
    }
    Shop { database, customers, purchases, _subject: subject }
}

/// A database on some stack, and what must live as long as it does.
struct Setting {
    database: Database,
    _subject: Subject,
}

async fn setting(layers: Layers, schema: &str) -> Setting {
    let subject = Subject::new(layers, schema, Vec::new()).await;
    Setting { database: Database::new(subject.repository.clone()), _subject: subject }
}

async fn local() -> Setting {
    setting(Layers::Local, "").await
}

fn ids(purchases: Result<Vec<Purchase>>) -> Vec<i64> {
    purchases.unwrap().iter().map(|purchase| purchase.id).collect()
}

#[track_caller]
fn kind<T>(result: Result<T>) -> ErrorKind {
    result.err().unwrap().kind()
}
