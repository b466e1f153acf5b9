//! When a stamp that was just read may serve again.

use dogpile::ManualClock;

use super::*;

/// A host that has just read the region's stamp, and one that changes things unheard.
async fn reader_and_writer() -> ((Region, Sharded), Region, ManualClock) {
    let (backend, clock) = (MemoryBackend::new(), ManualClock::new());
    let (reader, (writer, _)) =
        (host(&backend, Config::new().clock(clock.clone())), strict(&backend));
    writer.set_many(["a", "b", "c", "d"].map(|key| (key, 1_u64)), &lasting()).await.unwrap();
    assert_eq!(reader.0.get("a").await.unwrap(), Some(1_u64));
    (reader, writer, clock)
}

#[tokio::test]
async fn plain_reads_share_a_stamp_and_the_whole_lag_stays_within_local_ttl() {
    let ((reader, link), writer, clock) = reader_and_writer().await;
    writer.invalidate_all().await.unwrap();
    clock.advance(ms(200));
    assert_eq!((reader.get("b").await.unwrap(), link.stamps_read()), (Some(1_u64), 1));
    clock.advance(ms(800));
    assert_eq!(reader.get::<u64>("b").await.unwrap(), None);
}

#[tokio::test]
async fn an_entry_with_a_newer_stamp_is_no_miss() {
    let ((reader, _), writer, _) = reader_and_writer().await;
    writer.invalidate_all().await.unwrap();
    writer.set("b", 2_u64, &lasting()).await.unwrap();
    assert_eq!(reader.get_many(["b"]).await.unwrap(), [Some(2_u64)]);
    assert_eq!(reader.get::<u64>("c").await.unwrap(), None);
}

#[tokio::test]
async fn a_hosts_own_invalidation_ends_the_stamp_that_it_has_read() {
    let ((reader, _), ..) = reader_and_writer().await;
    reader.invalidate_all().await.unwrap();
    assert_eq!(reader.get::<u64>("b").await.unwrap(), None);
}

#[tokio::test]
async fn add_counters_contains_and_loads_always_read_the_stamp() {
    for case in 0..5 {
        let ((reader, _), writer, _) = reader_and_writer().await;
        writer.invalidate_all().await.unwrap();
        let made_of = async |key| {
            let inner = async || reader.get::<u64>(key).await.unwrap();
            reader.get_or_create("outer", &lasting(), inner).await;
            writer.get::<Option<u64>>("outer").await.unwrap().flatten()
        };
        match case {
            0 => assert!(!reader.contains("b").await.unwrap()),
            1 => assert!(reader.add("b", 2_u64, &lasting()).await.unwrap()),
            2 => assert_eq!(reader.incr("b", 5, HOUR).await.unwrap(), 5),
            3 => assert_eq!(made_of("b").await, None),
            _ => assert_eq!(made_of("a").await, None),
        }
    }
}
