//! Sequences of messages, whose replies must be the master's.

use super::{FIRST, ITEMS, run, serving};
use crate::harness::{Kind, Master, Message, Wire, until};

on_masters!([postgres, postgres18]: sequences_are_answered_as_by_the_master);
on_masters!([postgres]: a_notification_arrives_unasked, a_statement_is_cancelled, a_terminated_session_ends);
on_masters!([postgres]: a_session_that_reads_locally_is_not_idle);

const ALL: &str = "SELECT id FROM item ORDER BY id";

fn sequences() -> Vec<Vec<Message>> {
    use Message as M;
    let (query, sync) = (|text| vec![M::query(text)], || vec![M::sync()]);
    let bind = |portal, statement| M::bind(portal, statement, &[], &[]);
    let copy = |data: &str| vec![M::new(b'd', data), M::new(b'c', [])];
    let large = format!("SELECT length('{}')", "x".repeat(3 << 20));
    let parts: Vec<Vec<Vec<Message>>> = vec![
        vec![query(""), query(";"), run(""), sync(), sync(), query("COMMIT")],
        // Reads before and after a write, and after an error, within one Sync.
        vec![
            run(FIRST),
            run("UPDATE item SET stock = stock + 1"),
            run(FIRST),
            sync(),
            query(FIRST),
        ],
        vec![run(FIRST), run("SELECT 1 / 0"), run(FIRST), query(FIRST), sync(), run(FIRST), sync()],
        // A portal that began here goes on after its transaction has moved to the master.
        vec![
            query("BEGIN"),
            vec![M::parse("all", ALL, &[]), bind("p", "all"), M::execute("p", 2)],
            sync(),
        ],
        vec![
            query("MOVE FORWARD 1 p"),
            run("UPDATE item SET stock = 7 WHERE id = 1"),
            vec![M::execute("p", 2)],
            sync(),
        ],
        vec![
            vec![M::execute("p", 2), M::execute("p", 0)],
            sync(),
            query(FIRST),
            query("ROLLBACK"),
            query(FIRST),
        ],
        vec![vec![M::execute("p", 1)], sync(), vec![M::parse("all", ALL, &[])], sync()],
        // SQL sees a statement that was prepared here.
        vec![query("EXECUTE \"all\""), query("SELECT name FROM pg_prepared_statements")],
        vec![query("DEALLOCATE \"all\""), vec![bind("", "all")], sync()],
        vec![
            query("PREPARE \"all\" AS SELECT 8"),
            vec![bind("", "all"), M::execute("", 0)],
            sync(),
            query("DISCARD ALL"),
        ],
        vec![
            vec![
                M::parse("s", ALL, &[]),
                M::close('S', "s"),
                M::parse("s", FIRST, &[]),
                M::describe('S', "s"),
            ],
            sync(),
        ],
        // Savepoints that were made here are the master's once it has the transaction.
        vec![
            query("BEGIN"),
            query("SAVEPOINT a"),
            query("SAVEPOINT b"),
            query("SAVEPOINT c"),
            query("ROLLBACK TO b"),
        ],
        vec![
            query("DELETE FROM item"),
            query("ROLLBACK TO c"),
            query("ROLLBACK TO b"),
            query("RELEASE a"),
            query("END"),
            query(ALL),
        ],
        vec![
            run(FIRST),
            sync(),
            vec![M::parse("", "nonsense", &[])],
            sync(),
            vec![bind("", "")],
            sync(),
        ],
        // A Query ends the unnamed statement, and a Sync does not.
        vec![
            run(FIRST),
            sync(),
            vec![bind("", ""), M::execute("", 0)],
            sync(),
            query(FIRST),
            vec![bind("", "")],
            sync(),
        ],
        vec![
            vec![M::parse("", "SELECT now() > '2000-01-01'", &[])],
            sync(),
            query(FIRST),
            vec![bind("", "")],
            sync(),
        ],
        vec![
            query("BEGIN"),
            query("SELECT nothing FROM item"),
            query(FIRST),
            query("COMMIT"),
            query(FIRST),
        ],
        vec![query("BEGIN READ ONLY"), query(FIRST), query("DELETE FROM item"), query("END")],
        vec![
            query("BEGIN"),
            query("BEGIN"),
            query("SAVEPOINT a"),
            query("SELECT 1 / 0"),
            query("ROLLBACK TO a"),
            query(FIRST),
            query("ABORT"),
        ],
        vec![
            vec![M::parse("", "BEGIN", &[]), bind("b", "")],
            run("SELECT version() > ''"),
            vec![M::execute("b", 0)],
            sync(),
            query("END"),
        ],
        vec![vec![M::query("COPY item (id, stock) FROM STDIN")], copy("6\t60\n"), query(ALL)],
        vec![
            vec![M::query("COPY item (id, stock) FROM STDIN")],
            copy("nonsense\n"),
            query("COPY item TO STDOUT"),
        ],
        vec![run("COPY item (id, stock) FROM STDIN"), copy("7\t70\n"), sync(), query(ALL)],
        vec![
            query(&large),
            run(&large),
            sync(),
            query("SELECT repeat('y', 3000000)"),
            query(FIRST),
        ],
        // A prepared statement's strings were read by the settings of that time.
        vec![
            query("SET TIME ZONE 'UTC'"),
            query("SET standard_conforming_strings = off"),
            vec![M::parse("slash", r"SELECT 'a\\b' FROM item WHERE id = 2", &[])],
            sync(),
            query("RESET standard_conforming_strings"),
            vec![bind("", "slash"), M::execute("", 0)],
            sync(),
            vec![M::parse("noon", "SELECT '2020-01-01 12:00'::timestamptz FROM item LIMIT 1", &[])],
            sync(),
            query("SET TIME ZONE 'Asia/Tokyo'"),
            vec![bind("", "noon"), M::execute("", 0)],
            sync(),
        ],
        // The master refuses a statement whose columns have changed.
        vec![
            vec![M::parse("star", "SELECT * FROM item WHERE id = 2", &[])],
            sync(),
            query("ALTER TABLE item ADD note text"),
        ],
        vec![
            vec![bind("", "star"), M::execute("", 0)],
            sync(),
            query("SELECT note FROM item WHERE id = 2"),
        ],
        vec![
            query("CREATE TEMP TABLE item AS SELECT 1 AS id, -1 AS stock"),
            query(FIRST),
            query("DROP TABLE item"),
            query(FIRST),
        ],
    ];
    parts.into_iter().map(|parts| parts.concat()).collect()
}

/// The replies, without the numbers that tables have in one database.
fn replies(wire: &mut Wire, messages: &[Message]) -> Vec<Message> {
    // The master passes over a Query that comes between an error and the next Sync.
    let is_skipping = messages.contains(&Message::parse("", "SELECT 1 / 0", &[]));
    wire.send(messages);
    let ends = messages.iter().filter(|message| b"QS".contains(&message.tag)).count()
        - usize::from(is_skipping);
    let mut replies = Vec::from_iter((0..ends).flat_map(|_| wire.receive_until(b"Z")));
    replies.iter_mut().filter(|reply| reply.tag == b'T').for_each(|reply| reply.body.truncate(4));
    replies
}

async fn sequences_are_answered_as_by_the_master(kind: Kind) {
    let [alone, master] = [(); 2].map(|()| Master::new(kind, ITEMS));
    let mut direct = Wire::connect(alone.server().port, &alone.name);
    let (front, mut wire) = serving(&master, "");

    let before = front.local_reads();
    for (number, messages) in sequences().iter().enumerate() {
        let [theirs, ours] = [&mut direct, &mut wire].map(|wire| replies(wire, messages));
        assert!(
            ours == theirs,
            "sequence {number}:\n{:.3000}\n{:.3000}",
            format!("{ours:?}"),
            format!("{theirs:?}")
        );
    }
    assert!(front.local_reads() > before + 5);

    // As libpq copies in the extended protocol: the master ignores the first Sync.
    wire.send(&[run("COPY item (id, stock) FROM STDIN"), vec![Message::sync()]].concat());
    wire.receive_until(b"G");
    let ended =
        wire.exchange(&[Message::new(b'd', "8\t80\n"), Message::new(b'c', []), Message::sync()]);
    assert_eq!(ended, [Message::new(b'C', "COPY 1\0"), Message::new(b'Z', "I")]);
    assert_eq!(front.await_local(&mut wire, "SELECT stock FROM item WHERE id = 8"), "80");
}

async fn a_notification_arrives_unasked(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (_front, mut wire) = serving(&master, "");
    wire.sql("LISTEN news");
    master.sql("NOTIFY news, 'hello'");
    assert!(wire.receive().unwrap().body.ends_with(b"news\0hello\0"));
}

async fn a_statement_is_cancelled(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    let key = wire.greeting.iter().find(|message| message.tag == b'K').unwrap().body.clone();
    let process = u32::from_be_bytes(key[..4].try_into().unwrap());
    assert_eq!(wire.sql("SELECT pg_backend_pid()"), process.to_string());

    wire.send(&[Message::query("SELECT pg_sleep(600)")]);
    let sleeps = || {
        master.sql(&format!("SELECT wait_event FROM pg_stat_activity WHERE pid = {process}"))
            == "PgSleep"
    };
    until("it sleeps", sleeps);
    let cancel = |key: &[u8]| {
        let mut request = Wire::dial(front.port);
        request.send_bytes(&[&[0, 0, 0, 16, 4, 210, 22, 46], key].concat()).unwrap();
        assert_eq!(request.receive(), None);
    };
    cancel(&[&key[..4], &[0; 4]].concat());
    assert!(sleeps());

    cancel(&key);
    assert!(
        wire.receive_until(b"Z")
            .iter()
            .any(|reply| reply.tag == b'E' && reply.field('C') == "57014")
    );
    assert_eq!(wire.sql(FIRST), "10");
}

async fn a_terminated_session_ends(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (_front, mut wire) = serving(&master, "");
    master.sql(&format!("SELECT pg_terminate_backend({})", wire.sql("SELECT pg_backend_pid()")));
    assert_eq!(wire.receive().unwrap().field('C'), "57P01");
    assert_eq!(wire.receive(), None);
}

async fn a_session_that_reads_locally_is_not_idle(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    wire.sql("SELECT pg_advisory_lock(1)");
    wire.sql("SET idle_session_timeout = '8s'");
    let is_for_that =
        |entry: &serde_json::Value| entry["reasons"].to_string().contains("idle_session_timeout");
    until("a read reminds the master of the session", || {
        assert_eq!(wire.sql(FIRST), "10");
        front.statements().iter().any(is_for_that)
    });
}
