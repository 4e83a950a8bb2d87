use stage_producers::{Record, kafka, nats, publish::Outgoing, rabbitmq, redis, sqs};

#[test]
fn one_spelling_makes_reads_and_forwards_the_delivery_of_each_broker() {
    macro_rules! check {
        ($($broker:ident),*) => {$(
            let it = $broker::Delivery::new("hi").with_header("a", "text").with_header("b", [255]);
            assert_eq!(it.body(), b"hi");
            assert_eq!(["a", "b", "c"].map(|name| it.header(name)), [Some(&b"text"[..]), Some(&[255]), None]);
            let headers = Record::headers(&it).map(|(name, value)| (name.into_owned(), value.len()));
            assert_eq!(Vec::from_iter(headers), [("a".into(), 4), ("b".into(), 1)]);
            assert_eq!((it.text().unwrap(), Record::key(&it), Record::id(&it)), ("hi", None, None));
            assert!(it.json::<u8>().unwrap_err().is_permanent());
            let copy = Outgoing::from(it);
            assert_eq!((copy.body(), copy.headers().next()), (&b"hi"[..], Some(("a", &b"text"[..]))));
        )*};
    }
    check!(kafka, nats, rabbitmq, redis, sqs);
    let counts = [
        kafka::Delivery::new("").with_receive_count(3).with_key("k").receive_count(),
        nats::Delivery::new("").with_receive_count(3).receive_count(),
        redis::Delivery::new("").with_receive_count(3).receive_count(),
        sqs::Delivery::new("").receive_count(),
    ];
    assert_eq!(counts, [3, 3, 3, 1]);
    assert_eq!(redis::Delivery::new("").with_id(17, 2).id(), "17-2");
}

#[test]
fn a_record_has_the_id_and_the_key_that_its_broker_carries() {
    let nats = nats::Delivery::new("").with_header("Nats-Msg-Id", "7");
    assert_eq!((Record::id(&nats).as_deref(), Record::headers(&nats).count()), (Some("7"), 0));
    let redis = redis::Delivery::new("").with_field("message_id", "7");
    assert_eq!(Record::id(&redis).as_deref(), Some("7"));
    let mut sqs = sqs::Delivery::new("");
    (sqs.id, sqs.group_id) = ("7".into(), Some("group".into()));
    assert_eq!((Record::id(&sqs).as_deref(), sqs.key()), (Some("7"), Some(&b"group"[..])));
}
