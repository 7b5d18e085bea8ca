//! A join's name never comes to mean another key.

use nearcopy::{Catalog, Reader};

use super::open;
use crate::harness::{Kind, Master};

on_masters!([sqlite, postgres, mariadb]: a_new_key_takes_no_name_from_an_old_one);

/// The column of `mail` that a join goes by, or why there is no such join.
fn meaning(catalog: &Catalog, table: &str, name: &str) -> String {
    match catalog.hop(catalog.table(table).unwrap(), name) {
        Ok(hop) => {
            let (here, there) = hop.columns[0];
            let at = if table == "mail" { here } else { there };
            catalog.table("mail").unwrap().columns[at].name.clone()
        }
        Err(error) => error.message().to_owned(),
    }
}

async fn a_new_key_takes_no_name_from_an_old_one(kind: Kind) {
    // The first key's column, the second's, the first's long name, and whether it keeps the short ones.
    for (first, second, long, keeps) in [
        ("sender", "recipient", "sender", false),
        ("sender", "person_id", "sender", false),
        ("person_id", "copied_to", "person", true),
    ] {
        let master = Master::new(
            kind,
            &format!(
                "CREATE TABLE person (id integer PRIMARY KEY);
                 CREATE TABLE mail (id integer PRIMARY KEY, {first} integer, CONSTRAINT z FOREIGN KEY ({first}) REFERENCES person (id))"
            ),
        );
        let short = [("mail", "person".to_owned()), ("person", "mails".into())];
        let long = [("mail", format!("{first}_person")), ("person", format!("{long}_mails"))];
        let before = open(&master.url).await.unwrap().catalog();
        let constraint = if kind.is_mysql() {
            format!(", ADD CONSTRAINT a FOREIGN KEY ({second})")
        } else {
            String::new()
        };
        master.sql(&format!(
            "ALTER TABLE mail ADD {second} integer {constraint} REFERENCES person (id)"
        ));
        let after = open(&master.url).await.unwrap().catalog();

        for ((table, short), (_, long)) in short.iter().zip(&long) {
            for (catalog, name) in [(&before, short), (&before, long), (&after, long)] {
                assert_eq!(meaning(catalog, table, name), first);
            }
            let now = meaning(&after, table, short);
            assert!(
                if keeps { now == first } else { now.contains("ambiguous") && now.contains(long) },
                "{now}"
            );
            assert_eq!(after.joins(table).len(), 2);
        }
    }
}
