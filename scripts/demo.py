"""What ``make demo`` runs."""

from unfold.training.demo import demo

if __name__ == "__main__":
    print("Training for about three minutes.\n", flush=True)
    print(demo("runs/demo"))
