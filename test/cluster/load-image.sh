#!/bin/sh
# Usage: load-image.sh NAME FOLDER <Dockerfile
#
# Builds a Dockerfile's last stage, in which FOLDER stands for the stage "build", and gives the
# image to the node.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/context"
sed -n '/^FROM scratch/,$p' >"$work/context/Dockerfile"
buildah --root "$work/root" --runroot "$work/run" --storage-driver vfs build --quiet --isolation chroot \
	--build-context build="$2" --tag "docker-archive:$work/image.tar:$1" "$work/context" >/dev/null
ctr --namespace k8s.io images import "$work/image.tar" >/dev/null
