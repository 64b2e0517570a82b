//! A sample page, and every page that ships.

use super::*;

const PAGE: &str = r#".\" A comment.
.Dd January 1, 2026
.Dt DEMO 1
.Os
.Sh NAME
.Nm demo
.Nd show <things>
.Sh SYNOPSIS
.Nm
.Op Fl n | Fl -bind Ar host Ns : Ns Ar port
.Sh DESCRIPTION
.Bl -tag -width Ds
.It Fl n
See
.Xr ls 1
.Pq on Ox , Ql \&. ) .
.It Fl -long Ar "a Ar"
Two\(emdashes.
.El
.Bl -column a b
.It Sy one Ta 1
.It three Ta 3
.El
.Bd -literal -offset indent
a  \e
  b
.Ed
"#;

const TEXT: &str = r"DEMO(1)

NAME
     demo - show <things>

SYNOPSIS
     demo [-n | --bind host:port]

DESCRIPTION
     -n      See ls(1) (on OpenBSD, '.')).

     --long a Ar
             Two—dashes.

     one    1
     three  3

         a  \
           b
";

#[test]
fn a_page_reads_as_it_does_in_man() {
    assert_eq!(text(&[PAGE]).unwrap(), TEXT);
}

#[test]
fn text_stays_text_in_html() {
    let html = html(&[PAGE]).unwrap();
    assert!(html.contains("<p><b>demo</b> - show &lt;things&gt;</p>"), "{html}");
    assert!(html.contains("<dt><b>--long</b> <i>a Ar</i></dt>"), "{html}");
}

#[test]
fn what_cannot_be_rendered_is_an_error_with_its_line() {
    for line in [".TS", ".Op Mt a", r"\fBbold", ".El", ".Bl -diag", ".Bd -literal", ".Xr ls"] {
        let error = text(&[&format!(".Sh NAME\n{line}")]).unwrap_err();
        assert!(error.to_string().contains("line 2"), "{line}: {error}");
    }
}

#[test]
fn no_shuffle_of_lines_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut lines: Vec<_> = PAGE.lines().collect();
    for _ in 0..500 {
        let (a, b) = (random.usize(..lines.len()), random.usize(..lines.len()));
        lines.swap(a, b);
        let page = lines.join("\n");
        assert_eq!(text(&[&page]).is_ok(), html(&[&page]).is_ok());
    }
}

#[test]
fn every_page_that_ships_renders() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../man")).unwrap() {
        let page = std::fs::read_to_string(entry.unwrap().path()).unwrap();
        assert!(text(&[&page]).unwrap().contains("\nNAME\n     kawipiko"));
    }
}
