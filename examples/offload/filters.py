"""Each takes a Pillow image and an amount, and returns a new image."""

from PIL import Image, ImageFilter, ImageOps


def denoise(image, amount):
    return image.filter(ImageFilter.MedianFilter(3))


def contrast(image, amount):
    return ImageOps.autocontrast(image, cutoff=amount)


def sharpen(image, amount):
    return image.filter(ImageFilter.UnsharpMask(amount))


def blur(image, amount):
    return image.filter(ImageFilter.GaussianBlur(amount))


def vignette(image, amount):
    shade = Image.radial_gradient("L").resize(image.size).point(lambda level: level * amount // 4)
    return Image.composite(Image.new("RGB", image.size), image, shade)
