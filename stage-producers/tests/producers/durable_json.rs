use crate::durable_fixtures::*;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use stage_producers::durable::{DurableErrorKind, DurableQueue};
use std::{
    borrow::Cow,
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Debug,
};

/// Pushes each item. Those of `kept` come back equal, and the others are refused.
async fn check<T>(kept: impl Into<Vec<T>>, refused: impl Into<Vec<T>>)
where
    T: Serialize + DeserializeOwned + Clone + Debug + PartialEq,
{
    let ((_dir, path), kept) = (place(), kept.into());
    let queue = DurableQueue::open(&path).await.unwrap();
    for item in refused.into() {
        let error = queue.push(item.clone()).await.expect_err(&format!("{item:?}"));
        assert_eq!(error.error().kind(), DurableErrorKind::Unstorable);
        queue.push_many([&kept[..], &[item]].concat()).await.unwrap_err();
    }
    queue.push_many(kept.clone()).await.unwrap();
    assert_eq!(Vec::from_iter(drain(&queue).await.into_iter().map(|(item, _)| item)), kept);
}

#[tokio::test]
async fn what_json_would_turn_into_none_is_refused() {
    check([None, Some(0.1), Some(-0.0), Some(f64::MAX)], [Some(f64::NAN), Some(f64::INFINITY)])
        .await;
    check([Some(0.1), Some(f32::MIN_POSITIVE)], [Some(f32::NEG_INFINITY)]).await;
    check([None, Some(Some(1))], [Some(None)]).await;
    check([None], [Some(())]).await;
    check([Some(json!({"a": [null, -1, 2.5]}))], [Some(Value::Null)]).await;
    let nested = |float| (1, BTreeMap::from([(2, vec![None, Some(float)])]));
    check([nested(1.0)], [nested(f64::NAN)]).await;
}

#[tokio::test]
async fn an_untagged_variant_that_would_come_back_as_another_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Label(String);

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Loose {
        Small(u8),
        Large(u64),
        Text(String),
        Name(Label),
        Point { x: u8 },
        Pair { x: u8, y: u8 },
    }
    use Loose::*;
    let kept = [Small(1), Large(300), Text("a".into()), Point { x: 1 }];
    check(kept, [Large(1), Name(Label("a".into())), Pair { x: 1, y: 2 }]).await;
}

#[tokio::test]
async fn a_field_that_is_written_and_never_read_is_refused() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Job {
        #[serde(skip_deserializing)]
        tries: u8,
    }
    check([Job { tries: 0 }], [Job { tries: 1 }]).await;
}

#[tokio::test]
async fn a_value_that_is_only_laid_out_differently_is_accepted() {
    check([HashSet::<u32>::from_iter(0..100)], []).await;
    check([HashMap::<u32, i128>::from_iter((0..100).map(|n| (n, i128::MIN)))], []).await;
    check([Cow::Borrowed("a")], []).await;
}

#[tokio::test]
async fn a_value_that_is_written_differently_each_time_is_accepted() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(into = "(u64, u64)", from = "(u64, u64)")]
    struct Masked(u64);

    impl From<Masked> for (u64, u64) {
        fn from(Masked(value): Masked) -> Self {
            let mask = fastrand::u64(..);
            (mask, value ^ mask)
        }
    }

    impl From<(u64, u64)> for Masked {
        fn from((mask, masked): (u64, u64)) -> Self {
            Self(masked ^ mask)
        }
    }
    check([Masked(7)], []).await;
}
