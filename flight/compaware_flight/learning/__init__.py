"""Learning the force that the nominal model misses, while the vehicle flies.

    states → labels → features → examples → LightningModule → posterior ─┐
                          └────────────────→ forecast ←──────────────────┘

`learner.Learner` is the control loop's end of this. The config and the labels do without torch.
"""
