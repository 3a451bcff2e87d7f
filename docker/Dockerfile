# The full image has the C compiler for the fast loops.
FROM python:3.12 AS build
COPY pyproject.toml setup.py README.md LICENSE /src/
COPY hsparafac /src/hsparafac
RUN pip wheel --no-deps --wheel-dir /wheel /src

FROM python:3.12-slim
COPY --from=build /wheel /wheel
# bokeh draws dask's dashboard.
RUN pip install --no-cache-dir "$(ls /wheel/*.whl)[formats,s3,jupyter]" "bokeh>=3.1" \
    && useradd --create-home --uid 1000 lab \
    && install --directory --owner lab /scratch

USER lab
WORKDIR /data
CMD ["hsparafac", "--help"]
