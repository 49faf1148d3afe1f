#!/usr/bin/env bash
# The commands behind docs/results.md. Give the names of some sections, or none for all but
# `site`, which needs the measured data.
# Tables and plots go to runs/results. All of it takes about two hours on two cores.
set -euo pipefail
cd "$(dirname "$0")/.."
out=runs/results
MODELS=${MODELS:-ros rocs rocs-doa spice likes slim iaa slim-fast toybar cfn-ao cfn-ao-indoor}

compare() { unfold compare "${@:2}" "output=$out/$1"; }
train() { [ -e "$out/$1/comparison.png" ] || unfold train "${@:2}" search=false tuned=null "output=$out/$1"; }

# Each paper's own iteration over the range of its figures: classical, hand-tuned and learned.
papers() { for name in ros rocs rocs-doa slim toybar cfn-ao; do sweep "$name-range"; done; }

# ROCS, tuned and trained anew at each depth.
depths() {
    unfold train solver=rocs-paper scene=rocs scene.measurements=500 scene.unknowns=1000 \
        scene.shared_matrix=true 'depths=[2,4,8,16]' tuning.steps=30 tuning.problems=48 training.epochs=2 \
        training.validation=480 training.validation_batch=96 output=$out/depths
}
# The same for 1bSLIM, on the demo's short records.
depths-slim() {
    unfold train solver=slim-paper scene=five-tones scene.five_tones=false scene.samples=64 scene.oversample=3 \
        'scene.targets=[2,5]' scene.off_grid=0.0 'scene.snr=[5,25]' 'depths=[2,4,8,16]' tuned=fit tuning.rounds=0 \
        training.epochs=4 training.steps=60 training.batch_size=16 training.validation=384 \
        training.validation_batch=48 output=$out/depths-slim
}

# The general networks on the papers' scenes.
rung() { compare "ladder-$1" "solver=$1" models.classical-cut=null "${@:2}"; }
REFINED='+models.refined={kind: trained, refine: true}'

ladder-ros() {
    rung ros scene.snr=6 scene.jitter=0.5 trials=300 "$REFINED" \
        +models.classical.step=1.0 +models.classical.iterations=30
}
ladder-rocs() { rung rocs scene.shared_matrix=true trials=300 batch_size=150; }
ladder-rocs-doa() {
    rung rocs-doa scene.snr=10 'scene.angles=[0,5.7]' scene.sources=2 scene.jitter=0.5 trials=300 \
        "$REFINED" +models.classical.iterations=100 \
        '+models.beamformer={_target_: unfold.baselines.Beamformer}'
}
# The same problems as at the first point of slim-range.
ladder-slim() {
    rung slim trials=400 batch_size=16 "$REFINED" '+models.fast={kind: trained, checkpoint: slim-fast}'
}
ladder-toybar() {
    rung toybar scene.jitter=0.5 trials=100 "$REFINED" +models.classical.starts=8 \
        models.classical-subspace-cut=null \
        '+models.bound={_target_: unfold.evaluation.bound_scores.magnitude_doa, _partial_: true}'
}
ladder-cfn-ao() { rung cfn-ao trials=2000 batch_size=1000 "$REFINED"; }

# Where RoS's layers matter, and signals that training lacked.
layers() {
    compare close-pair solver=ros scene=close-pair metrics.beams=0.25 trials=1000 batch_size=100 \
        'budgets=[1,2,4,6]' +models.classical.step=1.0 +models.classical.iterations=10 models.classical-cut=null
}
unseen() {
    sweep ros-waveforms
    sweep rocs-noise
}

# Each network beside its tuned rival on its training scenes. MODELS=slim narrows this to one.
on-training-scenes() {
    for name in $MODELS; do
        case $name in
            cfn-*) size=(trials=12800 batch_size=128) ;;
            rocs-doa) size=(trials=480 batch_size=16) ;;
            rocs) size=(trials=960 batch_size=16) ;;
            ros) size=(trials=360 batch_size=6) ;;
            *) size=(trials=160 batch_size=4) ;;
        esac
        slow=(models.classical=null models.classical-cut=null)
        [ "$name" != toybar ] || slow+=(models.classical-subspace=null models.classical-subspace-cut=null)
        compare "${FUNCNAME[1]}-$name" "solver=$name" "scene=random/$name" "${size[@]}" "${slow[@]}" "$@"
    done
}
learning() { on-training-scenes; }
# With one constant at a time fixed at the single value that is best for it.
ablations() { on-training-scenes ablate=true 'tuned=${name}-tuned@6f3f318'; }

# One new run from the search, beside the two shipped models that were picked among several.
retrained() {
    for model in slim likes; do
        unfold train solver=$model tuning.steps=12 tuning.rounds=0 tuning.problems=16 ++classical.iterations=2 \
            output=$out/again-$model
        MODELS=$model on-training-scenes "+models.again={kind: trained, checkpoint: $out/again-$model}" \
            "+models.retuned={kind: trained, checkpoint: $out/again-$model/tuned.json}"
    done
}

# The twin with ramps that is not shipped, since it is worse on bistatic ranges.
indoor-ramps() {
    unfold train solver=cfn-ao-indoor start=cfn-ao-indoor@6f3f318 tuning.rounds=0 ++classical.iterations=2 \
        tuning.steps=30 tuning.problems=1152 training.batch_size=128 training.epochs=2 training.steps=100 \
        training.learning_rate=0.004 output=$out/indoor
    MODELS=cfn-ao-indoor on-training-scenes tuned=$out/indoor/tuned.json
}

sweep() { compare "$1" "experiment=$1" "${@:2}"; }
directions() {
    sweep ros-overview
    sweep ros-snr models.classical-cut=null models.complex-biht=null models.l21-likelihood.trials=50
    sweep ros-few-sensors
    sweep ros-faults
    sweep rocs-doa-snr
    sweep toybar-sources models.classical.trials=20 models.classical-subspace=null models.classical-cut=null
}
refined-directions() {
    for name in noise real-arrays hard-cases planes; do sweep "ros-$name"; done
    compare ros-refined experiment=ros-overview trials=150 "$REFINED" \
        models.{classical,tuned,unfolded,beamformer}=null
}
bits() { sweep ros-bits; }
images() {
    sweep spice-snr trials=50 models.one-bit-periodogram.trials=10
    sweep spice-samples
    compare spice-off-grid experiment=spice-samples scene.jitter=0.5 'sweep.values=[256]'
}
ranges() {
    sweep cfn-ao-outliers models.classical-cut=null
    sweep cfn-ao-anchors
}

# The figures of docs/rivals.md. Every row of a table sees the same problems.
rivals-search() { python scripts/search_rivals.py; }
rivals-sparse() {
    compare rivals-sparse experiment=rocs-flips trials=100 models.classical-cut=null
}
rivals-directions() {
    few=(trials=100 batch_size=50 models.{classical-cut,smoothed-music,full-smoothed-music,full-bound}=null)
    compare rivals-rocs-doa experiment=rocs-doa-snr 'sweep.values=[-5,5,20]' "${few[@]}" \
        models.{l21-likelihood,full-music}=null
    compare rivals-ros experiment=ros-snr 'sweep.values=[-6,6,15]' "${few[@]}" trials=50 \
        models.{classical,music,complex-biht,full-music}=null
}
rivals-magnitudes() {
    few=(trials=16 models.gespar.trials=16 models.{classical-cut,classical-subspace,classical-fine-grid,separate}=null)
    compare rivals-magnitudes experiment=toybar-snr "${few[@]}"
    compare rivals-gespar-long experiment=toybar-snr "${few[@]}" 'sweep.values=[15]' \
        +models.gespar.iterations=3200 models.classical=null
}

# The RoS paper's Figs. 10 to 12, at their ends.
ros-figures() {
    few=(trials=50 models.classical.trials=50 +models.classical.step=1.0 +models.classical.iterations=10)
    few+=(models.{classical-cut,tuned,unfolded,unfolded-refined,full-music,full-bound}=null)
    sweep ros-sources 'sweep.values=[2,5]' "${few[@]}"
    sweep ros-snapshots 'sweep.values=[16,128]' "${few[@]}"
    sweep ros-sensors 'sweep.values=[20,70]' "${few[@]}"
}

# ROCS and the second tutorial's learned BIHT, each trained for one matrix with correlated columns.
correlated() {
    mkdir -p $out/tutorial/solver
    block() { awk "/^\`\`\`$1/ {on = 1; next} on && /^\`\`\`/ {exit} on" docs/tutorial-weights.md; }
    block python > $out/tutorial/learned_biht.py
    block yaml > $out/tutorial/solver/biht.yaml
    export PYTHONPATH=$out/tutorial
    own=(solver=rocs solver.sparsity=4 scene=correlated training.epochs=6 training.batch_size=128)
    own+=(training.learning_rate=0.03 training.validation=256 +classical.iterations=10)
    train constants "${own[@]}"
    own+=(+solver.back_projection=100)
    train whitened "${own[@]}" +training.learning_rates.weights=1e-12
    train matrix "${own[@]}" +training.learning_rates.weights=0.02
    train biht --config-dir $out/tutorial solver=biht scene=correlated training.epochs=12
    compare correlated --config-dir $out/tutorial solver=biht scene=correlated "checkpoint=$out/biht" \
        trials=1000 batch_size=250 models.classical=null models.classical-cut=null \
        "checkpoints=[rocs,$out/constants,$out/whitened,$out/matrix]" \
        '+models.rocs-classical={kind: classical, checkpoint: rocs}' \
        '+sweep={key: scene.flips, values: [0.0, 0.05, 0.1], label: flips, metrics: [error]}'
}

# RoS fine-tuned behind a fixed threshold at the paper's ratio, and behind one that is learned.
threshold() {
    own=(solver=ros scene=ros 'scene.snr=[-6,15]')
    drawn=(scene.angles=null scene.magnitudes=null '+scene.strength=[1,2]' training.epochs=3 training.steps=60)
    for parts in "" level,pattern; do
        train "threshold-${parts:0:5}" "${own[@]}" "${drawn[@]}" start=ros training.learning_rate=0.005 \
            training.validation=96 "+solver.front_end={_target_: unfold.FrontEnd, shape: [60, 64], learn: [$parts]}" \
            ${parts:+"+training.learning_rates.weights=0.03"}
    done
    compare threshold "${own[@]}" scene.jitter=0.5 trials=600 "checkpoint=$out/threshold-/last.json" \
        "checkpoints=[$out/threshold-level/last.json]" tuned=null models.classical=null models.classical-cut=null
}

# A range scale and offsets learned on the first half of a measured walk, and tested on the second.
site() {
    log=$UNFOLD_TEST_DATA/cuhksz-uwb/tag0_with_truth.csv
    mkdir -p $out
    awk -F, 'NR == 1 || $1 < 225' "$log" > $out/first.csv
    awk -F, 'NR == 1 || $1 >= 225' "$log" > $out/second.csv
    train site solver=cfn-ao-indoor start=cfn-ao-indoor scene=log scene.path=$out/first.csv \
        scene.height=0.97 training.batch_size=64 training.validation=45
    for model in cfn-ao-indoor $out/site; do
        unfold locate $out/second.csv --height 0.97 --model $model > /dev/null
    done
    python scripts/site_rival.py $out/first.csv $out/second.csv 0.97
}

if [ $# -eq 0 ]; then
    set -- papers ladder-{ros,rocs,rocs-doa,slim,toybar,cfn-ao} layers unseen \
        learning ablations retrained indoor-ramps directions refined-directions bits images ranges correlated threshold \
        ros-figures depths depths-slim rivals-{sparse,directions,magnitudes}
fi
for section in "$@"; do $section; done
