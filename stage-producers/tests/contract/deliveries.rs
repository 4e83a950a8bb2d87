use stage_producers::{kafka, nats, publish::Outgoing, rabbitmq, redis, sqs};

#[test]
fn one_spelling_makes_reads_and_forwards_the_delivery_of_each_broker() {
    macro_rules! check {
        ($($broker:ident),*) => {$(
            let it = $broker::Delivery::new("hi").with_header("a", "text").with_header("b", [255]);
            assert_eq!(it.body(), b"hi");
            assert_eq!(["a", "b", "c"].map(|name| it.header(name)), [Some(&b"text"[..]), Some(&[255]), None]);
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
