//! A forwarding expression compiles or is refused at a place within it.
#![no_main]

use liveway_policy::explain::Question;
use liveway_policy::forward::Expression;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let question = Question::new("https://a.test/a/b?c=d", "GET", [("cookie", "e=f")], Some("::1")).unwrap();
    match Expression::compile(text) {
        Ok((expression, warnings)) => {
            expression.holds(&question.request(), &|| 0);
            assert!(warnings.iter().all(|warning| text.is_char_boundary(warning.offset)));
        }
        Err(fault) => assert!(text.is_char_boundary(fault.offset)),
    }
});
