# Sourced from the repository's root.
# The public data sets are not in the repository. Without them their tests are skipped.
if [ -z "${RECSURV_DATA:-}" ] && [ -d ../shared/data ]; then
    RECSURV_DATA="$(cd ../shared/data && pwd)"
    export RECSURV_DATA
fi
