FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY hsparafac /src/hsparafac
RUN pip install --no-cache-dir "/src[formats,s3,jupyter]" \
    && useradd --create-home --uid 1000 lab

USER lab
WORKDIR /data
CMD ["hsparafac", "--help"]
