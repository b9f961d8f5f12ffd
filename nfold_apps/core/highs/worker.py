"""The process of a `runners.ProcessRunner`."""

from nfold_apps.core.highs.runners import serve

if __name__ == "__main__":
    serve()
