//! Format 1, byte for byte. Members of other releases read these, so they must never change.

use std::borrow::Cow;
use std::time::Duration;

use nearcopy_core::backend::{Ages, Errand, LogPlace, Shortfall, Standing, Stretch, Waypoint};
use nearcopy_core::capability::{FleetMember, Position};
use nearcopy_core::{DateTime, Value};

use super::*;

fn hex(value: &impl serde::Serialize) -> String {
    postcard::to_stdvec(value).unwrap().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn the_log_is_as_it_was() {
    let time = DateTime::from_unix_micros(1).unwrap();
    let values = vec![
        Value::Null,
        Value::Bool(true),
        Value::Int(-2),
        Value::Float(0.5),
        Value::Decimal("1.50".parse().unwrap()),
        Value::Text("a".into()),
        Value::Bytes(vec![1]),
        Value::Date(time),
        Value::Timestamp(time),
        Value::TimestampTz(time),
        Value::Json("1".into()),
        Value::Array(vec![Value::Null]),
    ];
    let block = |changes| Block { table: "t".into(), shape: 7, changes };
    let key = Cow::Owned(vec![Value::Int(1)]);
    let shortfalls = [("t".to_owned(), Shortfall::Unfollowed)].into();
    let stretch = Stretch {
        table: "t".into(),
        after: None,
        last: Some(1.into()),
        rows: 1,
        sums: vec![("c".into(), 9)],
    };

    let records = [
        Record::Changes(block(vec![
            RowChange::Put(values.into()),
            RowChange::Delete(key),
            RowChange::Truncate,
        ])),
        Record::Waypoint(Waypoint { position: Position(1), landmark: [2, 3], run: 4 }),
        Record::Standing(Standing { shortfalls, is_ahead: true, is_following: false }),
        Record::Replaced { table: "t".into(), goes_back: true },
        Record::Restated { ask: 5, block: block(Vec::new()) },
        Record::Absent { ask: 5, rows: vec![6] },
        Record::Audit { shape: 7, stretch },
        Record::Directory("{}".into()),
    ];
    assert_eq!(
        hex(&records),
        "0001740703000c000101020303000000000000e03f0404312e353005016106010107e41e01010108\
         e41e01010109e41e0101010a01310b01000101020202010102030402010174020100030174010405\
         0174070005050106060701740001010202010101630907027b7d"
    );

    let header =
        Header { term: 1, follows: LogPlace { term: 2, sequence: 3 }, group: 4, ends_group: true };
    assert_eq!(header.with(b"x").unwrap(), b"NC\x01\x01\x02\x03\x04\x01x");
}

#[test]
fn so_are_requests_and_answers() {
    let second = Duration::from_secs(1);
    let wanted = vec![("t".into(), second)];
    let asks = [
        Ask::Beat(Beat {
            id: 1,
            member: FleetMember::default(),
            wanted,
            reading: vec!["s".into()],
        }),
        Ask::Settle { ask: 2, errand: Errand::Compare, rows: vec![("t".into(), 1.into())] },
        Ask::Review,
        Ask::Visible,
        Ask::Snapshot { table: "t".into(), damaged: None },
        Ask::Members,
        Ask::Directory,
    ];
    let ages = Ages { tables: [("t".into(), Default::default())].into(), ..Ages::default() };
    let place = LogPlace { term: 2, sequence: 3 };
    let replies: [Reply; 5] = [
        Ok(Answer::Echo(Echo { held: second, ages, place })),
        Ok(Answer::Place(place)),
        Ok(Answer::Members(Vec::new())),
        Ok(Answer::Done),
        Err("e".into()),
    ];
    assert_eq!(
        hex(&(asks, replies)),
        "00010001000000000000000000010174010001017301020301017401020202030401740005060000\
         010000000000000101740000000203000102030002000003010165"
    );
}
