//! Whatever a client sends gets an error or is passed on, in bounded memory.

use rand::Rng;

use super::{FIRST, ITEMS, run, serving};
use crate::harness::{Kind, Master, Message, Wire, peak_memory, seeded};

on_masters!([postgres]: malformed_messages_harm_no_other_session, large_input_takes_little_memory);

async fn malformed_messages_harm_no_other_session(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut healthy) = serving(&master, "");
    for opening in [
        &b"GET / HTTP/1.1\r\n\r\n"[..],
        b"\0\0\0\x08\0\x02\0\0",
        b"\0\0\0\x0c\0\x03\0\0user",
        b"\0\0\0\0",
    ] {
        let mut wire = Wire::dial(front.port);
        wire.send_bytes(opening).unwrap();
        // Closing with input unread may reset the connection before the error is read.
        assert!(wire.receive().is_none_or(|error| error.field('C') == "08P01"));
    }
    for message in [
        &b"Q\0\0\0\x03"[..],
        b"Q\x7f\xff\xff\xff",
        b"?\0\0\0\x04",
        b"Q\0\0\0\x05x",
        b"B\0\0\0\x05\0S\0\0\0\x04",
    ] {
        let mut wire = front.connect();
        wire.send_bytes(message).unwrap();
        assert_eq!(wire.receive().unwrap().field('C'), "08P01", "{}", message.escape_ascii());
    }

    let mut random = seeded();
    let text = "SELECT stock FROM item WHERE id = $1 AND secret LIKE 'h%'";
    let sound = [
        Message::parse("s", text, &[23]),
        Message::bind("p", "s", &[(1, Some(vec![0, 0, 0, 1]))], &[1]),
        Message::describe('P', "p"),
        Message::execute("p", 1),
        Message::close('S', "s"),
    ];
    for _ in 0..150 {
        let mut messages = sound.to_vec();
        let body = &mut messages[random.random_range(0..sound.len())].body;
        let at = random.random_range(0..body.len());
        if random.random() {
            body[at] = random.random()
        } else {
            body.truncate(at)
        }
        messages.push(Message::sync());

        let mut direct = Wire::connect(master.server().port, &master.name);
        let [ours, theirs] = [&mut front.connect(), &mut direct].map(|wire| {
            let replies = wire.exchange(&messages).into_iter();
            Vec::from_iter(replies.filter(|reply| b"DE".contains(&reply.tag)))
        });
        assert_eq!(ours, theirs, "{messages:?}");
    }
    assert_eq!(front.await_local(&mut healthy, FIRST), "10");
}

async fn large_input_takes_little_memory(kind: Kind) {
    let master = Master::new(kind, ITEMS);
    let (front, mut wire) = serving(&master, "");
    let mut direct = Wire::connect(master.server().port, &master.name);
    let before = peak_memory(front.sidecar.pid().as_raw_nonzero());

    for depth in [10, 900, 100_000] {
        for statement in [
            format!("SELECT {}1{}", "(".repeat(depth), ")".repeat(depth)),
            format!("SELECT {}true", "NOT ".repeat(depth)),
            format!("SELECT 1{}", "::int".repeat(depth)),
            format!("SELECT 1 {}", "UNION SELECT 1 ".repeat(depth.min(900))),
            format!("SELECT {}1{}", "(SELECT ".repeat(depth.min(14)), ")".repeat(depth.min(14))),
            format!(
                "SELECT count(*) FROM item WHERE id = 1{}",
                " OR id = 2".repeat(depth.min(400))
            ),
            format!("SELECT count(*) FROM item WHERE id IN (1{})", ", 2".repeat(depth)),
        ] {
            assert_eq!(wire.try_sql(&statement), direct.try_sql(&statement), "{statement:.60}");
        }
    }
    assert_eq!(
        wire.sql(&format!("SELECT length('{}')", "x".repeat(200 << 20))),
        (200 << 20).to_string()
    );

    // Neither of these clients reads its replies.
    let mut passed = front.connect();
    passed.send(&[Message::query("SELECT repeat('x', 1000000) FROM generate_series(1, 1000)")]);
    let mut local = front.connect();
    let wide = format!("SELECT '{}' FROM item", "x".repeat(20_000));
    local.send(&run(&wide));
    local.send(&Vec::from_iter(run("").into_iter().skip(1).cycle().take(4000)));

    for number in 0..5000 {
        assert_eq!(
            wire.sql(&format!("SELECT stock AS name_{number} FROM item WHERE id = 1")),
            "10"
        );
    }
    assert!(front.statements().len() <= 2000);
    assert!(peak_memory(front.sidecar.pid().as_raw_nonzero()) < before + (150 << 20));
}
