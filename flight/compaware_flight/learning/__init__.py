"""Learning the force that the nominal model misses, while the vehicle flies.

    states → labels → features → examples → LightningModule → posterior ─┐
                          └────────────────→ forecast ←──────────────────┘

`online.OnlineLearner` is the control loop's end of this. Only it, and what it imports, needs torch.
"""
