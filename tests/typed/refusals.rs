//! What a call refuses, and whose refusal a `try_` call takes for an answer.

use nearcopy::typed::{Change, Operation, Trigger};
use nearcopy::{Record, Tx, async_trait};

use super::*;
use crate::conformance::on_stacks;

on_stacks!(a_triggers_error_is_no_answer);
on_masters!([sqlite, postgres, mariadb]: nor_is_that_of_a_trigger_on_the_master);

/// Fails as a call on another row does: with a duplicate, or else for the lack of it.
struct Meddler;

#[async_trait]
impl Trigger<Purchase> for Meddler {
    type State = ();

    async fn after(&self, transaction: &Tx<'_>, change: &Change<Purchase>, (): ()) -> Result<()> {
        let customers = transaction.database().storage::<Customer>().await?.within(transaction);
        match change.operation {
            Operation::Insert => customers.insert(&customer("kim@example.org", "Rome")).await,
            _ => customers.load(99).await,
        }
        .map(drop)
    }
}

async fn a_triggers_error_is_no_answer(layers: Layers) {
    let Shop { purchases, _subject, .. } = shop(layers).await;
    purchases.add_trigger(Meddler);

    let error = purchases.try_insert(&purchase(1, 1)).await.unwrap_err();
    assert_eq!((error.kind(), error.table()), (ErrorKind::DuplicateKey, Some("customer")));
    assert_eq!(purchases.try_insert(&Purchase { id: 1, ..purchase(1, 1) }).await.unwrap(), None);

    let mut record = purchases.track(1).await.unwrap();
    assert_eq!(kind(purchases.try_update(&mut record).await), ErrorKind::NotFound);
    assert_eq!(kind(purchases.try_delete(1).await), ErrorKind::NotFound);
    assert_eq!(kind(purchases.all().delete_all().await), ErrorKind::NotFound);
    assert!(!purchases.try_delete(9).await.unwrap());
    assert_eq!(ids(purchases.all().fetch().await), [1, 2, 3]);
}

#[derive(Debug, PartialEq, Storable)]
struct Ticket {
    #[nearcopy(key)]
    id: i32,
    #[nearcopy(unique)]
    code: i32,
    seat: i32,
}

async fn nor_is_that_of_a_trigger_on_the_master(master: Kind) {
    let take_seat = "INSERT INTO seat VALUES (NEW.seat)";
    let trigger = "CREATE TRIGGER seating AFTER INSERT ON ticket FOR EACH ROW";
    let trigger = match master {
        Kind::Sqlite => format!("{trigger} BEGIN {take_seat}; END"),
        _ if master.is_postgres() => format!(
            "CREATE FUNCTION seating() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN {take_seat}; RETURN NULL; END'; {trigger} EXECUTE FUNCTION seating()"
        ),
        _ => format!("{trigger} {take_seat}"),
    };
    let schema = format!(
        "CREATE TABLE ticket (id integer PRIMARY KEY, code integer NOT NULL UNIQUE, seat integer NOT NULL);
        CREATE TABLE seat (id integer PRIMARY KEY); {trigger}"
    );
    let Setting { database, _subject } = setting(Layers::Sql(master), &schema).await;
    let tickets = database.storage().await.unwrap();
    let ticket = |id, code, seat| Ticket { id, code, seat };
    tickets.insert(&ticket(1, 1, 1)).await.unwrap();

    assert_eq!(kind(tickets.try_insert(&ticket(2, 2, 1)).await), ErrorKind::DuplicateKey);
    assert_eq!(tickets.try_insert(&ticket(1, 2, 2)).await.unwrap(), None);

    let transaction = database.begin().await.unwrap();
    let within = tickets.within(&transaction);
    assert_eq!(kind(within.try_insert(&ticket(2, 2, 1)).await), ErrorKind::DuplicateKey);
    assert_eq!(within.try_insert(&ticket(2, 1, 2)).await.unwrap(), None);
    assert!(within.try_insert(&ticket(2, 2, 2)).await.unwrap().is_some());
    transaction.commit().await.unwrap();
}

on_masters!([sqlite, postgres]: a_duplicate_is_told_apart_also_within_one_table);

async fn a_duplicate_is_told_apart_also_within_one_table(kind: Kind) {
    #[derive(Debug, PartialEq, Storable)]
    #[nearcopy(key(id))]
    struct Member {
        id: i32,
        mail: String,
    }

    let add_guest = "INSERT INTO member VALUES (100, 'guest of ' || NEW.mail)";
    let trigger = "CREATE TRIGGER inviting AFTER INSERT ON member FOR EACH ROW WHEN (NEW.id < 100)";
    let trigger = match kind {
        Kind::Sqlite => format!("{trigger} BEGIN {add_guest}; END"),
        _ => format!(
            "CREATE FUNCTION inviting() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN {add_guest}; RETURN NULL; END $$; {trigger} EXECUTE FUNCTION inviting()"
        ),
    };
    let schema = format!(
        "CREATE TABLE member (id integer PRIMARY KEY, mail text NOT NULL);
        CREATE UNIQUE INDEX one_mail ON member (lower(mail)); {trigger}"
    );
    let Setting { database, _subject } = setting(Layers::Replicated(kind), &schema).await;
    let members = database.storage().await.unwrap();
    let member = |id, mail: &str| Member { id, mail: mail.into() };
    members.insert(&member(1, "kim")).await.unwrap();

    assert_eq!(members.try_insert(&member(2, "KIM")).await.unwrap(), None);
    assert_eq!(super::kind(members.try_insert(&member(2, "lee")).await), ErrorKind::DuplicateKey);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_databases_transaction_is_refused() {
    let (here, there) = (shop(Layers::Local).await, shop(Layers::Local).await);
    let twin = Database::new(here._subject.repository.clone()).begin().await.unwrap();
    assert_eq!(kind(here.purchases.within(&twin).delete(1).await), ErrorKind::Invalid);

    let transaction = there.database.begin().await.unwrap();
    let purchases = here.purchases.within(&transaction);

    let errors = [
        purchases.insert(&purchase(1, 1)).await.err(),
        purchases.try_insert(&purchase(1, 1)).await.err(),
        purchases.update(&mut Record::with_key(1).unwrap()).await.err(),
        purchases.modify(1, |purchase| purchase.cents = 0).await.err(),
        purchases.delete(1).await.err(),
        purchases.all().delete_all().await.err(),
        purchases.map().insert(&purchase(1, 1)).await.err(),
        purchases.open(1, Purchase::SCAN).await.err(),
        purchases.load(1).await.err(),
        purchases.all().count().await.err(),
    ];
    for error in errors {
        assert!(error.unwrap().message().contains("belongs to another database"));
    }
    transaction.commit().await.unwrap();
    assert_eq!(ids(there.purchases.all().fetch().await), [1, 2, 3]);
}
