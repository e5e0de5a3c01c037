"""fastText behind word2vec's flags. pip builds it for the CPU that it is installed on."""

import sys

import fasttext

flags = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
fasttext.train_unsupervised(
    flags["-train"],
    model="cbow" if int(flags["-cbow"]) else "skipgram",
    dim=int(flags["-size"]),
    ws=int(flags["-window"]),
    neg=int(flags["-negative"]),
    t=float(flags["-sample"]),
    minCount=int(flags["-min-count"]),
    maxn=int(flags.get("-maxn", 6)),
    lr=float(flags["-alpha"]),
    epoch=int(flags["-iter"]),
    thread=int(flags["-threads"]),
).save_model(flags["-output"])
