# Sourced by the scripts that stand in for a Jetson.

describe_jetpack() {  # 6|7: sets variables to what a flashed board has
    case $1 in
        6)  # Ubuntu 22.04
            python_version=3.10 tensorrt_version=10.3.0
            installers=(pip==22.0.2 setuptools==59.6.0 wheel==0.37.1)
            system_packages=(numpy==1.21.5 packaging==21.3 pyparsing==2.4.7)
            cuda_headers=(nvidia-cuda-runtime-cu12==12.6.77 nvidia-cuda-profiler-api-cu12==12.6.77) ;;
        7)  # Ubuntu 24.04
            python_version=3.12 tensorrt_version=10.13.3
            installers=(pip==24.0 setuptools==68.1.2 wheel==0.42.0)
            system_packages=(numpy==1.26.4 packaging==24.0 pyparsing==3.1.1)
            cuda_headers=(nvidia-cuda-runtime==13.0.96 nvidia-cuda-profiler-api==13.0.85) ;;
        *) echo "JetPack $1 is not known. Give 6 or 7." >&2; exit 1 ;;
    esac
}

unpack_cuda_headers() {  # PYTHON PROCESSOR FOLDER: fills the folder with that JetPack's cuda.h
    rm -rf "$3" && mkdir -p "$3/wheels"
    "$1" -m pip download --quiet --no-deps --only-binary :all: --dest "$3/wheels" \
        --platform={manylinux2014,manylinux_2_28}_"$2" "${cuda_headers[@]}"
    for each in "$3"/wheels/*.whl; do "$1" -m zipfile --extract "$each" "$3/wheels"; done
    find "$3/wheels" \( -name cuda.h -o -name cudaProfiler.h \) -exec mv -t "$3" {} +
    rm -r "$3/wheels"
}

# The tests' stand-in for the driver. Any other function of the headers answers "not supported".
build_driver() {  # COMPILER HEADERS FOLDER
    mkdir -p "$3"
    "$1" -E -xc -I "$2" "$2/cudaProfiler.h" | tr '\n' ' ' | grep -oE 'CUresult +cu\w+ *\(' | sort -u |
        sed -E 's/CUresult +(\w+).*/__attribute__((weak)) int \1() { return 801; }/' |
        "$1" -shared -fPIC -w -I "$2" -xc - "$(dirname "${BASH_SOURCE[0]}")/../tests/support/drivers/libcuda.c" \
            -Wl,-soname,libcuda.so.1 -o "$3/libcuda.so.1"
    ln -sf libcuda.so.1 "$3/libcuda.so"
}
