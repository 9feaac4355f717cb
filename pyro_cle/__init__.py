from pyro_cle.cle import CLE
from pyro_cle.model.reaction import Event, Reaction
