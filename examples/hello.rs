//! A struct, stored and found again. `nearcopy::open` gives the same code a SQL master.

use nearcopy::{Database, Local, LocalOptions, Storable};

#[derive(Debug, Storable)]
struct Greeting {
    #[nearcopy(key)]
    language: String,
    text: String,
}

#[tokio::main]
async fn main() -> nearcopy::Result<()> {
    let directory = tempfile::tempdir()?;
    let store = Local::open(LocalOptions::new(directory.path())).await?;
    let greetings = Database::new(std::sync::Arc::new(store)).storage::<Greeting>().await?;

    greetings.insert(&Greeting { language: "en".into(), text: "Hello, world".into() }).await?;
    println!("{}", greetings.load("en").await?.text);
    Ok(())
}
