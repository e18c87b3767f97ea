"""Keras 3 on TensorFlow, by `model.export(format="onnx")` and by tf2onnx's own call."""

import tempfile
from functools import partial
from pathlib import Path

import keras
import numpy as np
import onnx
import tensorflow as tf
import tf2onnx
from keras import layers
from zoo_scene import (
    BANDS,
    CLASSES,
    LINES,
    SAMPLES,
    TILE,
    crops,
    in_tiles,
    normalised,
    patches,
    scene,
)

conv = partial(layers.Conv2D, padding="same")
transposed = partial(layers.Conv2DTranspose, strides=2, padding="same")


def block(x, layer=conv, **options):
    return layers.ReLU()(layers.BatchNormalization(momentum=0.8)(layer(8, 3, **options)(x)))


def unet(x, up, down=None, join=lambda x, skip: skip, middle=block):
    skips = []
    for _ in range(2):
        skips.append(x := block(x))
        x = down(x) if down else layers.MaxPooling2D()(x)
    x = middle(x)
    for skip in reversed(skips):
        x = up(x)
        x = block(layers.Concatenate()([x, join(x, skip)]))
    return conv(CLASSES, 1, activation="softmax")(x)


def repeat(x, **options):
    return layers.UpSampling2D(**options)(x)


def attention_gate(x, skip):
    mixed = layers.ReLU()(conv(4, 1)(x) + conv(4, 1)(skip))
    return skip * conv(1, 1, activation="sigmoid")(mixed)


def squeeze_and_excite(x):
    x = block(x)
    gate = layers.Dense(4, activation="relu")(layers.GlobalAveragePooling2D()(x))
    return layers.Multiply()([x, layers.Reshape((1, 1, 8))(layers.Dense(8, "sigmoid")(gate))])


def atrous(x):
    return layers.Concatenate()([block(x, dilation_rate=rate) for rate in (1, 2, 3)])


def separable(x):
    """Strided shortcuts, pools with 'same' padding, and transposed layers of stride 1."""
    x = block(x, strides=2)
    pooled = layers.MaxPooling2D(3, 2, "same")(
        block(x, partial(layers.SeparableConv2D, padding="same"))
    )
    x = pooled + conv(8, 1, strides=2)(x)
    for _ in range(2):
        x = repeat(block(x, partial(transposed, strides=1))) + conv(8, 1)(repeat(x))
    return conv(CLASSES, 3, activation="softmax")(x)


def padded_and_cropped(x):
    skip = block(layers.ZeroPadding2D()(x), layers.Conv2D)
    x = block(layers.ZeroPadding2D(((0, 1), (0, 1)))(skip), layers.Conv2D, strides=2)
    x = layers.Cropping2D()(layers.Cropping2D(1)(layers.Conv2DTranspose(8, 4, 2)(x)))
    return layers.Dense(CLASSES, "softmax")(layers.LayerNormalization()(x + skip))


def supervised_deeply(x):
    outputs = []
    for _ in range(3):
        x = block(x)
        outputs.append(conv(CLASSES, 1, activation="softmax")(x))
    return outputs


def classifier(x, *hidden):
    for layer in *hidden, layers.Flatten(), layers.Dense(CLASSES, "softmax"):
        x = layer(x)
    return x


def spectral_cnn(x):
    hidden = layers.Conv1D(4, 3, padding="same", activation="relu"), layers.MaxPooling1D()
    return classifier(x, *hidden)


def snv_mlp(x):
    snv = layers.LayerNormalization(center=False, scale=False, epsilon=1e-9)
    return classifier(x, snv, layers.Dense(16, "relu"))


def patch_cnn(x):
    cubes = layers.Conv3D(2, (3, 3, 5), activation="relu"), layers.Reshape((3, 3, 16))
    return classifier(x, *cubes, layers.Conv2D(8, 3, activation="relu"))


FIXED, FREE = (TILE, TILE, BANDS), (None, None, BANDS)
MODELS = {
    "upsampling": (partial(unet, up=repeat), FIXED),
    "upsampling-free": (partial(unet, up=repeat), FREE),
    "bilinear": (partial(unet, up=partial(repeat, interpolation="bilinear")), FIXED),
    "bilinear-free": (partial(unet, up=partial(repeat, interpolation="bilinear")), FREE),
    "transposed-2-free": (partial(unet, up=lambda x: transposed(8, 2)(x)), FREE),
    "transposed-3": (partial(unet, up=lambda x: transposed(8, 3)(x)), FIXED),
    "transposed-3-free": (
        partial(unet, up=lambda x: transposed(8, 3)(x), down=partial(block, strides=2)),
        FREE,
    ),
    "attention-gates": (
        partial(unet, up=repeat, join=attention_gate, down=lambda x: layers.AveragePooling2D(2)(x)),
        FIXED,
    ),
    "squeeze-excite": (partial(unet, up=repeat, middle=squeeze_and_excite), FIXED),
    "atrous": (partial(unet, up=repeat, middle=atrous), FIXED),
    "atrous-free": (partial(unet, up=repeat, middle=atrous), FREE),
    "separable-free": (separable, FREE),
    "padded-cropped": (padded_and_cropped, FIXED),
    "deep-supervision": (supervised_deeply, FREE),
    "spectral-cnn": (spectral_cnn, (BANDS, 1)),
    "snv-mlp": (snv_mlp, (BANDS,)),
    "patch-cnn": (patch_cnn, (5, 5, BANDS, 1)),
}


def built(body, shape):
    return keras.Model(x := keras.Input(shape), body(x))


def trained(body, shape):
    """Return the model, and its answers."""
    keras.utils.set_random_seed(0)
    model, random = built(body, shape), np.random.RandomState(0)
    heads = len(model.outputs)
    model.compile(keras.optimizers.Adam(0.01), ["sparse_categorical_crossentropy"] * heads)
    if len(shape) != 3:
        values = patches(shape[0] if len(shape) == 4 else 1).reshape(-1, *shape)
        model.fit(values[::7], scene()[1].ravel()[::7], 64, epochs=4, verbose=0)
        return model, {"pixels": np.argmax(model(values), -1).reshape(LINES, SAMPLES)}
    for _ in range(50):
        values, labels = crops(random, 2)
        model.train_on_batch(values, [labels] * heads if heads > 1 else labels)
    free = built(body, FREE)
    free.set_weights(model.get_weights())

    def classify(image):
        return np.argmax(keras.tree.flatten(free(image[None]))[-1][0], -1)

    return model, {"tiles": in_tiles(classify), "whole": classify(normalised())}


def entries(wanted):
    for index, (name, (body, shape)) in enumerate(MODELS.items()):
        if not wanted(name := f"keras-{name}"):
            continue
        model, answers = trained(body, shape)
        if index % 3 == 2:
            signature = [tf.TensorSpec((None, *shape), name="input")]
            graph = tf2onnx.convert.from_keras(model, signature)[0]
        else:
            with tempfile.TemporaryDirectory() as folder:
                model.export(path := Path(folder, "model.onnx"), format="onnx", verbose=False)
                graph = onnx.load(path)
        yield name, graph, answers
