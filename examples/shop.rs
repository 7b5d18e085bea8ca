//! A shop on a SQLite master: types, transactions, a trigger, a large object, a conflict, an outage
//! and a resync.

use std::sync::Arc;

use nearcopy::capability::{ResyncCapability, ResyncOptions, ShutdownCapability};
use nearcopy::typed::adapter::{Flag, Named};
use nearcopy::typed::{Change, Clob, Operation, Trigger};
use nearcopy::{
    Config, Database, ErrorKind, Record, Repository, RepositoryExt, Result,
    SqlConnectionCapability, Storable, Tx, async_trait, sqlx,
};

const SCHEMA: &str = "
    CREATE TABLE products (id INTEGER PRIMARY KEY, sku TEXT NOT NULL UNIQUE, qty INTEGER NOT NULL,
        listed TEXT NOT NULL, manual INTEGER, version INTEGER NOT NULL);
    CREATE TABLE sale (id INTEGER PRIMARY KEY, product_id INTEGER NOT NULL REFERENCES products,
        quantity INTEGER NOT NULL, payment TEXT NOT NULL);
    CREATE TABLE nearcopy_sequences (name TEXT PRIMARY KEY, value INTEGER);
    CREATE TABLE nearcopy_lob (lob INTEGER, part INTEGER, bytes BLOB, PRIMARY KEY (lob, part));";

#[derive(Debug, Default, Storable)]
#[nearcopy(table = "products", many(sales = Sale, id = product_id))]
struct Product {
    #[nearcopy(key, automatic)]
    id: i64,
    #[nearcopy(unique, length = 1..=12)]
    sku: String,
    #[nearcopy(column = "qty", range = 0..)]
    stock: i32,
    #[nearcopy(with = Flag::YES_NO)]
    listed: bool,
    manual: Clob,
    #[nearcopy(version)]
    version: i32,
}

#[derive(Debug, serde::Serialize, serde::Deserialize)]
enum Payment {
    Card,
    Cash,
}

#[derive(Debug, Storable)]
struct Sale {
    #[nearcopy(key, sequence = "sales")]
    id: i64,
    #[nearcopy(references = Product, join = product)]
    product_id: i64,
    quantity: i32,
    #[nearcopy(with = Named)]
    payment: Payment,
}

/// It is never sent to the master, so it can be written in an outage.
#[derive(Debug, Storable)]
#[nearcopy(local_only)]
struct Wish {
    #[nearcopy(key)]
    sku: String,
}

/// Takes each sale out of stock. The range on `stock` vetoes one that is too large.
struct TakeFromStock;

#[async_trait]
impl Trigger<Sale> for TakeFromStock {
    type State = ();

    async fn after(&self, transaction: &Tx<'_>, change: &Change<Sale>, (): ()) -> Result<()> {
        if change.operation == Operation::Insert {
            let (sale, products) =
                (change.record.value()?, transaction.database().storage::<Product>().await?);
            products
                .within(transaction)
                .modify(sale.product_id, |product| product.stock -= sale.quantity)
                .await?;
        }
        Ok(())
    }
}

async fn trade(shop: &Database) -> Result<()> {
    let (products, sales) = (shop.storage::<Product>().await?, shop.storage::<Sale>().await?);
    let mug =
        products.insert(&Product { sku: "MUG".into(), stock: 10, ..Product::default() }).await?;
    sales.add_trigger(TakeFromStock);
    let sale = |quantity, payment| Sale { id: 0, product_id: mug.id, quantity, payment };
    shop.retry(async |transaction| sales.within(transaction).insert(&sale(3, Payment::Card)).await)
        .await?;
    assert!(
        sales
            .insert(&sale(99, Payment::Cash))
            .await
            .is_err_and(|error| error.kind() == ErrorKind::Constraint)
    );

    let mut transaction = shop.begin().await?;
    products
        .within(&transaction)
        .open(mug.id, Product::MANUAL)
        .await?
        .write("Hold by the handle.")
        .await?;
    let trial = transaction.nested().await?;
    sales.within(&trial).insert(&sale(1, Payment::Cash)).await?;
    drop(trial);
    let lender = transaction.capability::<dyn SqlConnectionCapability>().await?;
    let sold = sqlx::query_scalar::<_, i64>("SELECT sum(quantity) FROM sale")
        .fetch_one(&mut *lender.lend::<sqlx::SqliteConnection>().await?)
        .await;
    assert_eq!(sold.ok(), Some(3));
    transaction.commit().await?;
    println!("sold: {:?}", mug.sales(shop)?.fetch().await?);
    Ok(())
}

async fn drift(shop: &Database, config: &Config) -> Result<()> {
    let (products, backdoor) = (shop.storage::<Product>().await?, nearcopy::master(config)?);
    let mut mug: Record<Product> = products.track(1).await?;
    backdoor
        .execute(
            "UPDATE products SET qty = 50, version = version + 1; UPDATE sale SET quantity = 4",
        )
        .await?;

    let stale = products.update(mug.set(Product::LISTED, true)?).await;
    assert!(stale.is_err_and(|error| error.is_conflict()));
    println!(
        "the conflict repaired the copy: {:?}",
        products.modify(1, |mug| mug.listed = true).await?
    );

    let resync = shop.repository().require::<dyn ResyncCapability>()?;
    let report = resync.start(ResyncOptions::default().speed(0.5))?.wait().await;
    println!("a resync compared {} rows and repaired {}", report.compared, report.drift());
    Ok(())
}

async fn outage(shop: &Database) -> Result<()> {
    let (products, sales) = (shop.storage::<Product>().await?, shop.storage::<Sale>().await?);
    let snapshot = shop.snapshot().await?;
    let manual = products.within(&snapshot).open(1, Product::MANUAL).await?.text().await?;
    assert_eq!(sales.query("product.sku = ?", ["MUG"])?.one().await?.quantity, 4);
    assert_eq!(products.filter(Product::SKU.eq("MUG")).one().await?.stock, 50);
    assert!(
        products.delete(1).await.is_err_and(|error| error.kind() == ErrorKind::MasterUnavailable)
    );
    shop.storage().await?.insert(&Wish { sku: "MUG".into() }).await?;
    println!("with the master gone, the manual still says: {manual}");
    Ok(())
}

async fn close(stack: Arc<dyn Repository>) -> Result<()> {
    stack.require::<dyn ShutdownCapability>()?.shutdown().await
}

#[tokio::main]
async fn main() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let file = directory.path().join("shop.db");
    std::fs::File::create(&file)?;
    let mut config =
        Config::new(&format!("sqlite:{}", file.display()), directory.path().join("copy"));
    // Otherwise the backdoor write would be noticed before it could cause a conflict.
    config.watch = false;
    nearcopy::master(&config)?.execute(SCHEMA).await?;

    let stack = nearcopy::open(&config).await?;
    trade(&Database::new(stack.clone())).await?;
    drift(&Database::new(stack.clone()), &config).await?;
    close(stack).await?;

    std::fs::remove_file(file)?;
    let stack = nearcopy::open(&config).await?;
    outage(&Database::new(stack.clone())).await?;
    close(stack).await
}
