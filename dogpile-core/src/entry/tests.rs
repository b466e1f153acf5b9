use super::*;

/// Version 1, byte for byte. Every later release must go on reading this.
const GOLDEN: &[u8] = b"\x01dp\x00\x01\x01\x02\x03\x04\x05\x06\x07\x08\
    \x00\x00\x00\x0f\x42\x40\x00\x00\x00\x00\x13\x88\x00\x00\x00\x00\x1b\x58\x00\x00\x0b\xb8\
    \x00\x01\x00\x02\x00\x00\x00\x01TTTTTTTTTTTTTTTT\
    \x00\x00\x00\x00\x00\x00\x00\x0a\x00\x00\x00\x00\x00\x00\x00\x0b\x2a";

#[test]
fn version_1_is_written_as_pinned() {
    let draft = Draft {
        key: &"key".into(),
        id: Token(0x0102_0304_0506_0708),
        now: Duration::from_secs(1000),
        spans: Spans { fresh: Duration::from_secs(5), stale: Duration::from_secs(7) },
        load: Duration::from_millis(3),
        tags: &[Tag([b'T'; 16])],
        stamps: &[Token(10), Token(11)],
        value: &Encoded::new(Encoding::MessagePack, vec![42]),
    };
    assert_eq!(draft.seal().bytes, GOLDEN);
}

#[test]
fn version_1_is_read_as_pinned() {
    let entry = Entry::parse(Bytes::from_static(GOLDEN)).unwrap();
    assert_eq!(entry.value(), [42]);
    assert!(entry.tags().eq([Tag([b'T'; 16])]));
    assert!(entry.bears([Some(Token(10)), Some(Token(11))].into_iter()));
    assert!(!entry.bears([Some(Token(10)), None].into_iter()));
    assert!(!entry.bears([Some(Token(10))].into_iter()));
    let now = Tick::PAST + Duration::from_secs(50);
    let life = entry.life(Duration::from_secs(1002), now);
    assert_eq!(life.fresh_until.since(now), Duration::from_secs(3));
    assert_eq!(life.gone_at.since(now), Duration::from_secs(10));
    assert_eq!(life.load_micros, 3000);
}

#[test]
fn a_shape_is_recorded_in_the_id_as_pinned() {
    let (key, shape) = (&Key::from("key"), Shape(9));
    let draft = Draft {
        key,
        id: Token(0x0102_0304_0506_0708),
        now: Duration::from_secs(1000),
        spans: Spans::default(),
        load: Duration::ZERO,
        tags: &[],
        stamps: &[],
        value: &Encoded { shape: Some(shape), ..Encoded::new(Encoding::Json, vec![b'1']) },
    };
    let entry = draft.seal();
    assert_eq!(entry.bytes[ID_AT..REVISION_LEN], [1, 2, 3, 4, 166, 247, 198, 201]);
    assert_eq!([shape, Shape(8)].map(|it| entry.shape_test(key).unwrap()(it)), [true, false]);
    assert!(Entry::parse(Bytes::from_static(GOLDEN)).unwrap().shape_test(key).is_none());

    let id = Token(u64::from_be_bytes([1, 2, 3, 4, 166, 247, 0, 0]));
    let unlucky = Draft { id, value: &Encoded::new(Encoding::Json, vec![b'1']), ..draft };
    assert!(unlucky.seal().shape_test(key).is_none());
}

#[test]
fn an_expiry_counts_in_a_stamps_last_digits_as_pinned() {
    assert_eq!(expired(b"0123456789ab00ff").unwrap(), &b"0123456789ab0100"[..]);
    assert_eq!(expired(b"0123456789abffff"), None);

    let under = |second| {
        let entry = Entry::parse(Bytes::from_static(GOLDEN)).unwrap();
        let entry = entry.under(&[Some(Token(10)), Some(Token(second))])?;
        Some(entry.revision() != Revision::of(GOLDEN))
    };
    let is_expired = [11, 12, 0xffff, 0x1_000b, 10].map(under);
    assert_eq!(is_expired, [Some(false), Some(true), Some(true), None, None]);
}

#[test]
fn cut_padded_and_future_entries_are_refused() {
    for len in 0..GOLDEN.len() {
        assert!(Entry::parse(Bytes::from_static(&GOLDEN[..len])).is_none());
    }
    assert!(Entry::parse([GOLDEN, b"x"].concat().into()).is_none());
    assert!(Entry::parse([b"\x02", &GOLDEN[1..]].concat().into()).is_none());
}
