//! The value of `--optimize`.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Techniques {
    pub references: bool,
    pub styles: bool,
    pub images: bool,
    pub prefetch: bool,
}

impl Techniques {
    pub fn parse(list: &str) -> Result<Self, &'static str> {
        let (mut chosen, has_codec) = (Self::default(), cfg!(feature = "webp"));
        for name in list.split(',').map(str::trim) {
            match name {
                "true" => chosen = Self { references: true, styles: true, images: has_codec, prefetch: true },
                "false" => chosen = Self::default(),
                "references" => chosen.references = true,
                "styles" => chosen.styles = true,
                "images" if has_codec => chosen.images = true,
                "images" => return Err("images need a build with the cargo feature `webp`"),
                "prefetch" => chosen.prefetch = true,
                _ => {
                    return Err(
                        "expected some of references, styles, images and prefetch, with commas between",
                    );
                }
            }
        }
        Ok(chosen)
    }

    pub fn any(self) -> bool {
        self != Self::default()
    }
}
