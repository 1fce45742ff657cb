# Runs every check. A tag such as v1.2.3 also publishes the packages, the Home Assistant app and the image.
name: CI

on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # The checks need Debian's packages, and root's right to make namespaces.
    container:
      image: rust:1-bookworm
      options: --privileged --init
    steps:
      - uses: actions/checkout@v6
      - run: git config --global --add safe.directory "$PWD"
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  build:
    if: github.ref_type == 'tag'
    needs: check
    runs-on: ubuntu-latest
    # A package needs a glibc as new as the one that it was built against.
    container: rust:1-bookworm
    steps:
      - uses: actions/checkout@v6
      - name: Check that the tag is the version
        run: |
          . deploy/common.sh
          [ "$GITHUB_REF_NAME" = "v$version" ] || fail "the tag is $GITHUB_REF_NAME, but Cargo.toml has $version"
      - name: Install the cross-compilers
        run: |
          apt-get update
          apt-get install -y --no-install-recommends tzdata zip \
            gcc-aarch64-linux-gnu libc6-dev-arm64-cross gcc-arm-linux-gnueabihf libc6-dev-armhf-cross
          rustup target add aarch64-unknown-linux-gnu armv7-unknown-linux-gnueabihf
      - run: deploy/build-debs.sh
      - run: deploy/stage-image.sh dist/image arm64 armhf amd64
      - run: deploy/home-assistant/make-app.sh dist/addons/genset2mqtt arm64 amd64
      - run: cd dist/addons && zip -r ../genset2mqtt-home-assistant-app.zip genset2mqtt
      - uses: actions/upload-artifact@v6
        with:
          name: dist
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      GH_REPO: ${{ github.repository }}
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: dist
      - name: Build and push the image
        run: |
          image=ghcr.io/${GH_REPO,,}
          buildah build --format docker --platform linux/amd64,linux/arm64,linux/arm/v7 --manifest all \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GH_REPO" image
          buildah login --username "$GITHUB_ACTOR" --password-stdin ghcr.io <<<"$GH_TOKEN"
          for tag in "${GITHUB_REF_NAME#v}" latest; do
            buildah manifest push --all --format v2s2 all "docker://$image:$tag"
          done
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes ./*.deb ./*.zip
