use crate::fixtures::*;

#[test]
fn each_small_example_prints_what_it_promises() {
    for (name, expected) in [
        ("three_stages", &["7 words"][..]),
        ("broadcast", &["all: 1", "all: 4", "even: 2", "even: 4"]),
        ("manual_demand", &["asking for 3", "got 6"]),
        ("custom_producer", &["sales@example.com: sent\nnowhere: failed\nhelp@example.com: sent"]),
        ("dead_letter", &["flaky on try 2", "invalid after try 1", "hopeless after try 3"]),
        ("work_queue", &["30 pages"]),
    ] {
        let output = run(example(name, ".".as_ref(), &[]), b"").unwrap();
        assert!(expected.iter().all(|part| output.contains(part)), "{name} printed: {output}");
    }
}

#[test]
fn the_dashboard_says_that_it_needs_a_terminal() {
    assert!(
        run(example("dashboard", ".".as_ref(), &[]), b"").unwrap_err().contains("needs a terminal")
    );
}
