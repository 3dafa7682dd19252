#!/bin/sh
# Run the given command. With none, with flags alone, or with just `mpirun -n N`, run the demo.
demo="python /dkfem/demos/sheep_spread.py"
case "$#:${1:-}" in
0: | *:-*) set -- $demo "$@" ;;
1:mpirun) set -- "$@" $demo ;;
3:mpirun) case $2 in -n | -np) set -- "$@" $demo ;; esac ;;
esac

if [ "$PWD" = /dkfem ] && [ ! -w out ]; then
    echo "User $(id -u) cannot write to the folder mounted at /dkfem/out. Create it yourself" \
        'before mounting it, and add --user "$(id -u):$(id -g)" to docker run.' >&2
    exit 2
fi
exec "$@"
