//! The order of responses (RFC 9218).

use super::client::*;

fn get_with(stream: u32, priority: &str) -> Vec<u8> {
    headers(stream, END_STREAM, &[&request("GET", "/large")[..], &[("priority", priority)]].concat())
}

fn order_of_ends(input: &[Vec<u8>]) -> Vec<u32> {
    let events = Client::with_open_windows().send(&input.concat());
    events.iter().filter_map(|event| if let End(stream) = event { Some(*stream) } else { None }).collect()
}

#[test]
fn responses_end_by_urgency_and_then_in_order() {
    let requests = [get_with(1, "u=4"), get_with(3, "u=2"), get_with(5, "u=2"), get_with(7, "u=0")];
    assert_eq!(order_of_ends(&requests), [7, 3, 5, 1]);
}

#[test]
fn an_update_overrides_the_header_whether_it_comes_before_or_after() {
    let (first, second, update) = (get_with(1, "u=1"), get_with(3, "u=7"), priority_update(3, "u=0"));
    assert_eq!(order_of_ends(&[update.clone(), first.clone(), second.clone()]), [3, 1]);
    assert_eq!(order_of_ends(&[first.clone(), second.clone(), update]), [3, 1]);
    assert_eq!(order_of_ends(&[first, second, priority_update(3, "u=0,")]), [1, 3]);
}

#[test]
fn a_wrong_update_gets_the_error_of_rfc_9218() {
    let too_many = (0..129).flat_map(|n| priority_update(2 * n + 1, "u=0")).collect();
    for (input, code) in [
        (priority_update(0, "u=0"), Code::Protocol),
        (priority_update(2, "u=0"), Code::Protocol),
        (frame(PRIORITY_UPDATE, 0, 1, b"\0\0\0\x01u=0"), Code::Protocol),
        (frame(PRIORITY_UPDATE, 0, 0, b"\0\0\x01"), Code::FrameSize),
        (too_many, Code::Protocol),
        (setting(NO_RFC7540_PRIORITIES, 2), Code::Protocol),
    ] {
        assert_eq!(Client::new().send(&input), [GoAway(0, code)]);
    }
}
