//! One store of people and employers, through three generations of a program and a new key.

use std::path::Path;
use std::sync::Arc;

use nearcopy::capability::Evolution;
use nearcopy::{Database, Local, LocalOptions, Result, Row, Storable, Write};

async fn open(directory: &Path, evolution: Evolution) -> Result<Database> {
    let store = Local::open(LocalOptions::new(directory)).await?;
    Ok(Database::with_evolution(Arc::new(store), evolution))
}

mod first {
    use super::*;

    #[derive(Storable)]
    struct Company {
        #[nearcopy(key)]
        id: i32,
        name: String,
    }

    #[derive(Storable)]
    struct Person {
        #[nearcopy(key)]
        id: i32,
        name: String,
        age: i16,
        #[nearcopy(references = Company, on_delete = nullify)]
        works_at: Option<i32>,
    }

    pub(crate) async fn run(directory: &Path) -> Result<()> {
        let database = open(directory, Evolution::default()).await?;
        database.storage().await?.insert(&Company { id: 1, name: "Acme".into() }).await?;
        let person = Person { id: 1, name: "Given Family".into(), age: 40, works_at: Some(1) };
        database.storage().await?.insert(&person).await.map(drop)
    }
}

/// Compatible changes need no code: a wider number, and a new field with an index.
mod second {
    use super::*;

    #[derive(Storable)]
    struct Company {
        #[nearcopy(key)]
        id: i32,
        name: String,
    }

    #[derive(Debug, Storable)]
    struct Person {
        #[nearcopy(key)]
        id: i32,
        name: String,
        age: i32,
        #[nearcopy(references = Company, on_delete = nullify)]
        works_at: Option<i32>,
        #[nearcopy(index, default = vec!["typing".into()])]
        skills: Vec<String>,
    }

    pub(crate) async fn run(directory: &Path) -> Result<()> {
        let evolution = Evolution::default().on_evolved(|row| println!("rewrote {:?}", row.new));
        let database = open(directory, evolution).await?;
        let people = database.storage::<Person>().await?;
        println!("second: {:?}", people.query("skills contains ?", ["typing"])?.one().await?);
        assert_eq!(database.evolve().await?, 1);
        Ok(())
    }
}

/// The others are declared, each with the layout that it starts from.
mod third {
    use super::*;

    #[derive(Debug, Storable)]
    #[nearcopy(layout = 1)]
    struct Employer {
        #[nearcopy(key)]
        id: i32,
        name: String,
    }

    #[derive(Debug, Storable)]
    #[nearcopy(layout = 1)]
    struct Person {
        #[nearcopy(key)]
        id: i32,
        given: String,
        #[nearcopy(index)]
        family: String,
        #[nearcopy(references = Employer, on_delete = nullify, join = employer)]
        employer_id: Option<i32>,
    }

    pub(crate) async fn run(directory: &Path) -> Result<()> {
        if let Err(refusal) = open(directory, Evolution::default()).await?.storage::<Person>().await
        {
            println!("with no mutations, {refusal}");
        }
        let evolution = Evolution::default()
            .rename_table("company", 0, "employer")
            .rename_field("person", 0, "works_at", "employer_id")
            .convert_row("person", 0, |mut fields| {
                let name = fields.remove("name").map(|name| name.to_string()).unwrap_or_default();
                let (given, family) = name.split_once(' ').unwrap_or(("", &name));
                fields.extend([("given".into(), given.into()), ("family".into(), family.into())]);
                Ok(fields)
            });
        let database = open(directory, evolution).await?;
        let person =
            database.storage::<Person>().await?.query("family = ?", ["Family"])?.one().await?;
        let employer = person.employer(&database).await?;
        println!("third: {person:?} at {employer:?}");
        assert_eq!(employer.map(|employer| employer.name).as_deref(), Some("Acme"));
        Ok(())
    }
}

/// A primary key changes by a copy, which reads the old store without its types.
async fn rekey(from: &Path, to: &Path) -> Result<()> {
    #[derive(Debug, Storable)]
    #[nearcopy(key(family, given))]
    struct Person {
        family: String,
        given: String,
    }

    let convert = |row: Row| match row.table().name.as_str() {
        "person" => Ok(vec![
            Write::insert("person")
                .set("family", row.get("family")?.clone())
                .set("given", row.get("given")?.clone()),
        ]),
        _ => Ok(Vec::new()),
    };
    let old = Local::open(LocalOptions::new(from)).await?;
    let new = old.copy_into(LocalOptions::new(to), vec![Person::model().table()?], convert).await?;
    let people = Database::new(Arc::new(new)).storage::<Person>().await?;
    println!("by its new key: {:?}", people.load(("Family", "Given")).await?);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let (store, copy) = (tempfile::tempdir()?, tempfile::tempdir()?);
    first::run(store.path()).await?;
    second::run(store.path()).await?;
    third::run(store.path()).await?;
    rekey(store.path(), copy.path()).await
}
