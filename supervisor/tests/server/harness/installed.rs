//! A server whose program a test can replace.

use std::fs;
use std::process::Command;

use super::{Server, Site, finish, server_program};

/// A server that was started through a link, which a test can point at another program.
pub struct Installed {
    pub server: Server,
    pub link: String,
}

impl Installed {
    pub fn serve<'a>(site: Site, flags: impl IntoIterator<Item = &'a str>) -> Self {
        let link = site.path("kawipiko-server");
        std::os::unix::fs::symlink(server_program().get_program(), &link).unwrap();
        Self { server: site.serve_by(Command::new(&link).args(flags)), link }
    }

    /// Puts a new file in the program's place. `$SERVER` in it stands for the real program.
    pub fn install(&self, content: &str) -> &Server {
        let source = self.server.site().path("source");
        fs::write(&source, content.replace("$SERVER", env!("CARGO_BIN_EXE_kawipiko-server"))).unwrap();
        fs::remove_file(&self.link).unwrap();
        // A file written by this process could be held open by another test's fork, and so be "busy".
        finish(Command::new("install").args([&source, &self.link])).succeeds();
        &self.server
    }
}
