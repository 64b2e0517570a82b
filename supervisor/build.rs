//! Records what `kawipiko` and `kawipiko-server` are built from.

#[path = "../shared/build/mod.rs"]
mod facts;

fn main() -> facts::Result<()> {
    let programs = [
        facts::Program { name: "kawipiko", without: &[] },
        facts::Program { name: "kawipiko-server", without: &["kawipiko-archiver"] },
    ];
    facts::describe(&programs, &["shared", "archiver", "worker", "supervisor"], &["man"])
}
