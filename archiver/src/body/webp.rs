//! Makes a lossless WebP of a PNG, with the same pixels and the same colour profile.

use std::io::{self, Cursor};

use png::{BitDepth, ColorType, Decoder, Info, Transformations};
use webp::{Encoder, WebPConfig};

/// In the keys of the cache. It must change with the result.
pub(crate) const RECIPE: &str = "webp 2";

/// Room for the screenshot of a large laptop. The encoder takes about 25 bytes for each.
const MAX_PIXELS: u64 = 8 << 20;

const MAX_SIDE: u32 = 16_383;

/// Nothing, if the image cannot be decoded, is too large, or has anything that WebP would lose.
pub(crate) fn convert(bytes: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let Some((pixels, info)) = decode(bytes) else { return Ok(None) };
    let failure =
        |cause: &dyn std::fmt::Debug| io::Error::other(format!("cannot make a WebP of it: {cause:?}"));
    let mut config = WebPConfig::new().map_err(|it| failure(&it))?;
    // `exact` keeps the colour of a transparent pixel, which a script can read.
    (config.lossless, config.exact, config.quality, config.method) = (1, 1, 75.0, 4);
    let image = Encoder::from_rgba(&pixels, info.width, info.height).encode_advanced(&config);
    let image = image.map_err(|it| failure(&it))?;
    let Some(profile) = &info.icc_profile else { return Ok(Some(image.to_vec())) };

    // The extended format of RFC 9649, section 2.7.
    let has_alpha = pixels.as_chunks::<4>().0.iter().any(|pixel| pixel[3] != u8::MAX);
    let [width, height] = [info.width, info.height].map(|side| (side - 1).to_le_bytes());
    let header = [&[0x20 | u8::from(has_alpha) << 4, 0, 0, 0], &width[..3], &height[..3]].concat();
    let bitstream = image.get(b"RIFF....WEBP".len()..).unwrap_or_default();
    Ok(Some(chunk(
        b"RIFF",
        &[b"WEBP", &*chunk(b"VP8X", &header), &chunk(b"ICCP", profile), bitstream].concat(),
    )))
}

/// Gives four bytes for each pixel.
fn decode(bytes: &[u8]) -> Option<(Vec<u8>, Info<'static>)> {
    let mut decoder = Decoder::new(Cursor::new(bytes));
    decoder.set_transformations(Transformations::ALPHA);
    decoder.set_ignore_text_chunk(true);
    let mut reader = decoder.read_info().ok()?;
    let (width, height) = reader.info().size();
    if u64::from(width) * u64::from(height) > MAX_PIXELS
        || width.max(height) > MAX_SIDE
        || !fits(reader.info())
    {
        return None;
    }
    let mut pixels = vec![0; reader.output_buffer_size()?];
    let frame = reader.next_frame(&mut pixels).ok()?;
    reader.finish().ok()?;
    let pixels = match frame.color_type {
        ColorType::Rgba => pixels,
        ColorType::GrayscaleAlpha => {
            pixels.as_chunks().0.iter().flat_map(|&[y, alpha]| [y, y, y, alpha]).collect()
        }
        _ => return None,
    };
    // Chromium blends a half-transparent pixel with other rounding in each format.
    let is_blended = pixels.as_chunks::<4>().0.iter().any(|pixel| !matches!(pixel[3], 0 | u8::MAX));
    // The decoder passes over a profile that it cannot read, and a browser might not.
    let has_lost_profile =
        reader.info().icc_profile.is_none() && memchr::memmem::find(bytes, b"iCCP").is_some();
    (fits(reader.info()) && !has_lost_profile && !is_blended).then(|| (pixels, reader.info().clone()))
}

fn fits(info: &Info) -> bool {
    let has_orientation = |exif: &[u8]| exif.windows(2).any(|tag| matches!(tag, [0x01, 0x12] | [0x12, 0x01]));
    let has_known_colours = match &info.icc_profile {
        Some(profile) => {
            profile.get(16..20) == Some(b"RGB ")
                && info.color_type.samples() != 2
                && info.color_type != ColorType::Grayscale
        }
        None => info.srgb.is_some() || info.gama_chunk.is_none() && info.chrm_chunk.is_none(),
    };
    has_known_colours
        && info.bit_depth != BitDepth::Sixteen
        && info.animation_control.is_none()
        && info.coding_independent_code_points.is_none()
        && !info.exif_metadata.as_deref().is_some_and(has_orientation)
}

fn chunk(name: &[u8; 4], content: &[u8]) -> Vec<u8> {
    [name, &(content.len() as u32).to_le_bytes(), content, &[0][..content.len() % 2]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn png(random: &mut fastrand::Rng, colour: ColorType, adjust: impl Fn(&mut Info)) -> (Vec<u8>, Vec<u8>) {
        let (mut info, mut file) = (Info::with_size(random.u32(1..20), random.u32(1..20)), Vec::new());
        info.color_type = colour;
        adjust(&mut info);
        let length = (info.width * info.height) as usize * info.bytes_per_pixel();
        let choices = |at| if colour == ColorType::Rgba && at % 4 == 3 { 2 } else { 3 };
        let samples: Vec<_> = (0..length).map(|at| [0, 255, 90][random.usize(..choices(at))]).collect();
        let mut writer = png::Encoder::with_info(&mut file, info).unwrap().write_header().unwrap();
        writer.write_image_data(&samples).unwrap();
        writer.finish().unwrap();
        (file, samples)
    }

    #[test]
    fn every_pixel_and_the_profile_are_kept() {
        let (mut random, profile) = (fastrand::Rng::with_seed(4), b"0123456789abcdefRGB odd");
        for round in 0..60 {
            let colour = [ColorType::Rgba, ColorType::Rgb, ColorType::Grayscale][round % 3];
            let has_profile = round % 2 == 0 && colour != ColorType::Grayscale;
            let (file, samples) =
                png(&mut random, colour, |it| it.icc_profile = has_profile.then(|| profile[..].into()));
            let converted = convert(&file).unwrap().unwrap();
            let image = webp::Decoder::new(&converted).decode().unwrap();
            let pixels = image.chunks(if image.is_alpha() { 4 } else { 3 });
            let kept = pixels.flat_map(|it| [it, &[255]].concat()[..colour.samples()].to_vec());
            assert!(kept.eq(samples), "round {round}");
            assert_eq!(memchr::memmem::find(&converted, profile).is_some(), has_profile);
        }
    }

    #[test]
    fn what_webp_cannot_say_and_what_is_damaged_is_left() {
        let mut random = fastrand::Rng::with_seed(5);
        let adjustments: [fn(&mut Info); 3] = [
            |it| it.bit_depth = BitDepth::Sixteen,
            |it| it.source_gamma = Some(png::ScaledFloat::new(1.0)),
            |it| it.exif_metadata = Some(b"MM\0*\0\0\0\x08\0\x01\x01\x12"[..].into()),
        ];
        for adjust in adjustments {
            assert_eq!(convert(&png(&mut random, ColorType::Rgb, adjust).0).unwrap(), None);
        }
        assert_eq!(
            convert(&png(&mut random, ColorType::GrayscaleAlpha, |it| it.width = 50).0).unwrap(),
            None
        );
        let file = png(&mut random, ColorType::Rgba, |_| {}).0;
        assert!((0..file.len()).all(|length| convert(&file[..length]).unwrap().is_none()));
    }
}
